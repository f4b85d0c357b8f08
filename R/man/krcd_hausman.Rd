\name{krcd_hausman}
\alias{krcd_hausman}
\title{Hausman's Tests}
\description{
Hausman's test that the treatment is exogenous, with instruments, or his test of fixed against random
effects, with \code{entity}. The model always has an intercept.
}
\usage{
krcd_hausman(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
             ..., instruments = NULL, entity = NULL, treatment = NULL,
             cov_type = NULL, groups = NULL, weights = NULL, alpha = 0.05,
             missing = NULL, strata = NULL, model = NULL, event = NULL,
             reference = NULL, frequencies = NULL, family = NULL, case_control = NULL,
             imputation = NULL)
}
\arguments{
\item{formula, data, subset, na.action, treatment, groups, weights, strata, alpha, missing}{as in
  \code{\link{krcd_test}}. A fitted \code{plm} of fixed or random effects gets the panel test, and so does a
  pair: \code{krcd_hausman(within, random)}.}
\item{event, reference, frequencies, family, case_control, imputation}{as in \code{\link{krcd_test}}.}
\item{\dots}{nothing. The options that follow must be named in full.}
\item{instruments}{column names, or a one-sided formula. Or write them in the formula, as in
  \code{y ~ x | t ~ z} or \code{y ~ x | firm | t ~ z}. A first-stage F below 10 gives a warning.}
\item{model}{\code{"linear"} sets OLS against 2SLS. \code{"control_function"} gives the instrumental
  odds, rate or hazard ratio, and is the default where least squares does not apply.
  \code{"flexible"} allows for curves and for effects that vary, which can make the others reject.}
\item{entity}{the column that identifies the units of a panel. Give this or \code{instruments}.}
\item{cov_type}{by default \code{"cluster"} with \code{groups}, \code{strata} or fixed effects,
  \code{"HC1"} with \code{weights}, and otherwise \code{"nonrobust"}, except that the flexible form
  and a Poisson model are robust. With \code{entity} every robust
  choice clusters.}
}
\value{
A plain list of class \code{c("krcd_hausman", "htest")}, with \code{print}, \code{summary},
\code{nobs} and \code{tidy} methods. \code{estimates} has the treatment's coefficient and standard
error under both estimators; with instruments, \code{measures} has their intervals, and
\code{first_stage_f} is the instruments' strength.
}
\examples{
if (krcd_available()) {
  set.seed(1)
  d <- data.frame(z = rnorm(500), x = rnorm(500), u = rexp(500))
  d$dose <- d$z + d$x + d$u + rnorm(500)
  d$y <- d$dose + d$x + d$u + rnorm(500)
  print(summary(krcd_hausman(y ~ x | dose ~ z, d)))
}
}
\keyword{htest}
