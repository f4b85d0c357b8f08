\name{krcd_power}
\alias{krcd_power}
\alias{plot.krcd_power}
\title{What a Non-Rejection Is Worth}
\description{
Keeps the study's covariates and fitted surfaces, plants a confounder of a stated strength and
shape, and repeats the whole test. The copies follow the test's own smooth fit, so the rate at
strength 0 is not the study's rate of false alarms, which can be far higher.
}
\usage{
krcd_power(fit, strengths = NULL, shape = "skewed", noise = "gaussian", runs = 100,
           seed = 0, progress = NULL, ...)
\method{plot}{krcd_power}(x, ...)
}
\arguments{
\item{fit}{a result of \code{\link{krcd_test}} that kept its rows. It may have been saved.}
\item{strengths}{the confounder's partial R-squared with the treatment and with the outcome: a
  vector of shares for both alike, or a matrix with a column for each. 0 is always added.}
\item{shape}{\code{"skewed"}, \code{"binary"}, \code{"uniform"} or \code{"gaussian"}.}
\item{noise}{the rest of the treatment's noise: \code{"gaussian"}, or drawn from the study's
  \code{"residuals"}.}
\item{runs}{simulations for each strength.}
\item{seed}{the same seed gives the same result. R's \code{set.seed} has no effect.}
\item{progress}{whether to draw a progress bar.}
\item{x}{a result of \code{krcd_power}.}
\item{\dots}{for \code{plot} alone, graphical parameters. The bars are two Monte Carlo errors; the lines mark
  \code{alpha} and 80\%.}
}
\value{
A plain list of class \code{krcd_power}. \code{table}, which \code{as.data.frame} and \code{tidy}
return, has detection and its Monte Carlo error by strength. \code{weakest} has the shares of the
weakest confounder tried that is found 80\% of the time, or is \code{NULL}.
}
\seealso{\code{\link{plot.krcd_sensitivity}} sets the result beside the confounders that matter.}
\examples{
if (krcd_available()) {
  fit <- krcd_test(blood_pressure ~ exercise + age, krcd_simulated_study(400))
  power <- krcd_power(fit, strengths = 0.8, runs = 5) # use 100 runs or more in earnest
  print(power)
  plot(power)
}
}
