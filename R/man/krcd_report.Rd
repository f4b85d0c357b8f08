\name{krcd_report}
\alias{krcd_report}
\title{Write an HTML Report}
\description{
One self-contained file with the conclusion, plots, tables and limits. It holds no row of the data.
A result whose figures were edited is refused, as is a power, sensitivity or leave-out result from
another fit.
}
\usage{
krcd_report(fit, path, power = NULL, comparison = NULL, ...,
            sensitivity = NULL, leave_out = NULL)
}
\arguments{
\item{fit}{a result of \code{\link{krcd_test}} or \code{\link{krcd_compare}}.}
\item{path}{the file to write.}
\item{power}{a result of \code{\link{krcd_power}} on \code{fit}, to include.}
\item{comparison}{a result of \code{\link{krcd_compare}}, to include.}
\item{sensitivity}{a result of \code{\link{krcd_sensitivity}} on \code{fit}, in place of the
  default one.}
\item{leave_out}{a result of \code{\link{krcd_leave_out}} on \code{fit}, to include.}
\item{\dots}{nothing. Any other argument is an error.}
}
\value{\code{path}, invisibly.}
\examples{
if (krcd_available()) {
  fit <- krcd_test(blood_pressure ~ exercise + age, krcd_simulated_study(400))
  path <- krcd_report(fit, tempfile(fileext = ".html"))
  unlink(path)
}
}
