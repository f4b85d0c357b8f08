\name{krcd_hausman}
\alias{krcd_hausman}
\title{Hausman's Tests}
\description{
The Durbin-Wu-Hausman test of OLS against 2SLS with \code{instruments}, or the test of fixed against
random effects with \code{entity}. The model always has an intercept.
}
\usage{
krcd_hausman(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
             ..., instruments = NULL, entity = NULL, treatment = NULL,
             cov_type = NULL, groups = NULL, weights = NULL, alpha = 0.05,
             missing = NULL, strata = NULL, model = "linear", event = NULL,
             reference = NULL, frequencies = NULL)
}
\arguments{
\item{formula, data, subset, na.action, treatment, groups, weights, strata, alpha, missing}{as in
  \code{\link{krcd_test}}. A fitted \code{plm} of fixed or random effects gets the panel test, and so does a
  pair: \code{krcd_hausman(within, random)}.}
\item{event, reference, frequencies}{as in \code{\link{krcd_test}}.}
\item{\dots}{nothing. The options that follow must be named in full.}
\item{instruments}{column names, or a one-sided formula. A first-stage F below 10 gives a warning.}
\item{model}{\code{"linear"} for the formula as written, or, with instruments, \code{"flexible"} to
  allow for covariates that act through curves, which can make the linear test reject.}
\item{entity}{the column that identifies the units of a panel. Give this or \code{instruments}.}
\item{cov_type}{by default \code{"cluster"} with \code{groups}, \code{strata} or fixed effects,
  \code{"HC1"} with \code{weights}, and otherwise \code{"nonrobust"}. With \code{entity} every robust
  choice clusters.}
}
\value{
A plain list of class \code{c("krcd_hausman", "htest")}, with \code{print}, \code{summary},
\code{nobs} and \code{tidy} methods. \code{estimates} has the treatment's coefficient and standard
error under both estimators; with instruments, \code{first_stage_f} is their strength.
}
\examples{
if (krcd_available()) {
  set.seed(1)
  d <- data.frame(z = rnorm(500), x = rnorm(500), u = rexp(500))
  d$dose <- d$z + d$x + d$u + rnorm(500)
  d$y <- d$dose + d$x + d$u + rnorm(500)
  print(summary(krcd_hausman(y ~ dose + x, d, instruments = ~ z)))
}
}
\keyword{htest}
