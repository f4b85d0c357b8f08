\name{krcd_simulated_study}
\alias{krcd_simulated_study}
\title{A Simulated Cohort}
\description{The rows of Python's \code{krcd.datasets.simulated_study}, whose answer is known.}
\usage{
krcd_simulated_study(n = 2000, confounded = FALSE, seed = 0, ...)
}
\arguments{
\item{n}{rows.}
\item{confounded}{whether an unrecorded illness lowers exercise and raises blood pressure.}
\item{seed}{one seed gives the same people with and without the illness.}
\item{\dots}{nothing. Any other argument is an error.}
}
\value{
A data frame of \code{blood_pressure}, \code{exercise}, \code{age}, \code{bmi} and \code{smoker}.
}
\examples{
if (krcd_available()) {
  head(krcd_simulated_study())
}
}
