\name{krcd_leave_out}
\alias{krcd_leave_out}
\title{Hide Each Covariate in Turn}
\description{
A hidden covariate is a real confounder of known strength. This shows how far each moves the effect,
and whether the test notices, and so what the test is worth on your data.
}
\usage{
krcd_leave_out(fit, covariates = NULL, ..., top = 10, progress = NULL)
}
\arguments{
\item{fit}{a result of \code{\link{krcd_test}} or \code{\link{krcd_compare}} that kept its rows.}
\item{covariates}{those to hide, named as the benchmarks of \code{\link{krcd_sensitivity}} are. By
  default the \code{top} strongest.}
\item{\dots}{nothing. The options that follow must be named in full.}
\item{top}{a number of covariates, or \code{NULL} for all.}
\item{progress}{whether to draw a progress bar. Each covariate costs one more run of the test.}
}
\value{
A data frame with a row for each covariate, which \code{\link{krcd_report}} can include.
\item{covariate}{its name.}
\item{r2_treatment, r2_outcome}{its partial R-squared with the treatment and with the outcome.}
\item{estimate, ols_estimate}{the flexible and the linear effect without it.}
\item{shift, shift_in_std_errs}{how far the flexible effect moved.}
\item{pvalue, reject, blind}{the test without it, and whether it says that it can see little.}
}
\examples{
if (krcd_available()) {
  fit <- krcd_test(blood_pressure ~ exercise + age + bmi + smoker, krcd_simulated_study(500))
  print(krcd_leave_out(fit, top = 2))
}
}
