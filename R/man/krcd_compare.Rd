\name{krcd_compare}
\alias{krcd_compare}
\title{KRCD Beside Other Tests}
\description{
Runs every test that the inputs allow on one common sample, and says what their pattern of agreement
means. A test that cannot run is listed with the reason.
}
\usage{
krcd_compare(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
             ..., instruments = NULL, entity = NULL, environment = NULL,
             treatment = NULL, cov_type = NULL, groups = NULL, weights = NULL,
             alpha = 0.05, missing = NULL, keep_data = TRUE, strata = NULL,
             negative_outcomes = NULL, negative_exposures = NULL, imputation = NULL,
             event = NULL, reference = NULL, frequencies = NULL, family = NULL,
             case_control = NULL, pre_outcome = NULL)
}
\arguments{
\item{formula, data, subset, na.action, treatment, groups, weights, alpha, missing, keep_data}{as in
  \code{\link{krcd_test}}.}
\item{strata, negative_outcomes, negative_exposures}{as in \code{\link{krcd_test}}.}
\item{event, reference, frequencies, family, case_control, pre_outcome}{as in
  \code{\link{krcd_test}}.}
\item{imputation}{as in \code{\link{krcd_test}}. Only KRCD and Hausman's test with instruments pool
  imputations.}
\item{\dots}{further options of \code{\link{krcd_test}}, such as \code{method}.}
\item{instruments}{column names, or a one-sided formula. Adds each form of Hausman's test.}
\item{entity}{the units of a panel. Adds the panel Hausman test; KRCD and both Hausman tests then
  cluster on it, unless \code{groups} or \code{cov_type} says otherwise.}
\item{environment}{the column of sites, regions or periods. Adds ME-ICM, CNF-2 and CNF-3.}
\item{cov_type}{for KRCD, both Hausman tests and the copula test. By default all take KRCD's.}
}
\value{
A plain list of class \code{krcd_comparison}. \code{tests}, which \code{as.data.frame} and
\code{tidy} return, has a row for each test; \code{results} has the full result of each that ran.
}
\examples{
if (krcd_available()) {
  set.seed(1)
  d <- data.frame(z = rnorm(500), x = rnorm(500), u = rexp(500))
  d$dose <- d$z + d$x + d$u + rnorm(500)
  d$y <- d$dose + d$x + d$u + rnorm(500)
  print(krcd_compare(y ~ dose + x, d, instruments = ~ z))
}
}
\keyword{htest}
