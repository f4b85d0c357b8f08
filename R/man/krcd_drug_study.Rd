\name{krcd_drug_study}
\alias{krcd_drug_study}
\title{A Simulated Cohort, Confounded by Indication}
\description{
The rows of Python's \code{krcd.datasets.drug_study}. The drug lowers blood pressure by 5 mmHg.
Doctors prescribe it by a patient's usual pressure, of which the data hold one noisy reading.
}
\usage{
krcd_drug_study(n = 2000, seed = 0, ...)
}
\arguments{
\item{n}{rows.}
\item{seed}{a whole number, which fixes the rows.}
\item{\dots}{nothing. Any other argument is an error.}
}
\value{
A data frame of \code{pressure}, \code{drug}, \code{baseline}, \code{age} and \code{bmi}.
}
\examples{
if (krcd_available()) {
  krcd_test(pressure ~ drug + age + bmi, krcd_drug_study(), pre_outcome = baseline)
}
}
