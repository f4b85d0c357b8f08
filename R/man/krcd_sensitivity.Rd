\name{krcd_sensitivity}
\alias{krcd_sensitivity}
\alias{krcd_bias}
\alias{plot.krcd_sensitivity}
\alias{print.krcd_sensitivity}
\alias{summary.krcd_sensitivity}
\alias{as.data.frame.krcd_sensitivity}
\alias{tidy.krcd_sensitivity}
\alias{glance.krcd_sensitivity}
\title{How Strong a Confounder Would Overturn the Effect}
\description{
Robustness values, bounds for a confounder some times as strong as your own covariates, the E-value
and, for the linear model, Oster's delta. Intervals use the test's clusters, weights and strata.
These figures say how strong a confounder would have to be, not whether there is one.
}
\usage{
krcd_sensitivity(fit, benchmarks = NULL, multiples = c(1, 2, 3), model = "flexible",
                 ..., reduce = TRUE, r_max = NULL, progress = NULL, rho = 1)
krcd_bias(sensitivity, r2_treatment, r2_outcome, ...)
\method{plot}{krcd_sensitivity}(x, power = NULL, ..., xlim = NULL, ylim = NULL,
     legend = "auto")
}
\arguments{
\item{fit}{a result of \code{\link{krcd_test}} or \code{\link{krcd_compare}} which may have been saved.}
\item{benchmarks}{the covariates to measure a confounder against: quoted names, or a one-sided
  formula. A factor counts as one, and so does each item of a list, as in
  \code{list(body = c("height", "weight"), "age")}. By default the strongest covariate, with any near
  duplicates of it.}
\item{multiples}{how many times as strong as each benchmark the confounder is taken to be. If they
  are not given, and no confounder can be that strong beside the default benchmark, smaller ones
  are used.}
\item{model}{\code{"flexible"} for \code{fit$effect}, or \code{"linear"} for OLS on the formula.}
\item{reduce}{whether allowing for the confounder is taken to move the estimate towards zero.}
\item{r_max}{for Oster's delta, the R-squared with every confounder measured. By default 1.3 times
  the linear model's, and at most 1.}
\item{rho}{from 0 to 1, how closely the confounder's parts in the treatment and in the outcome line
  up. The bias is proportional to it. The default is the worst case.}
\item{progress}{whether to draw a progress bar. A flexible benchmark costs one more fit.}
\item{sensitivity, x}{a result of \code{krcd_sensitivity}.}
\item{r2_treatment, r2_outcome}{a confounder's strength. Either may be a vector.}
\item{power}{a result of \code{\link{krcd_power}} on the same fit. The plot then shades the
  strengths at which the test would have seen a confounder of that shape.}
\item{xlim, ylim}{the range of each axis, as shares.}
\item{legend}{its place, such as \code{"topleft"}, or \code{NULL} for none.}
\item{\dots}{for \code{plot} alone, graphical parameters such as \code{main}.}
}
\details{
A confounder's strength is its partial R-squared with the treatment given the covariates,
\eqn{r_t}{rt}, and with the outcome given both, \eqn{r_y}{ry}. With \eqn{V} and \eqn{e} the
residuals of the treatment and the outcome, the size of the bias is at most
\deqn{\rho \frac{sd(e)}{sd(V)} \sqrt{\frac{r_y r_t}{1 - r_t}}.}{rho * sd(e) / sd(V) * sqrt(ry rt / (1 - rt)).}

The plot draws contours of the adjusted estimate. A confounder beyond the dashed line could erase
the estimate; if it is also outside the region where the test would have seen it, only knowledge of
the study can argue it away. Where the benchmarks would crowd in the corner, both axes take square
roots.
}
\value{
\code{krcd_bias} gives the absolute size of the bias. \code{krcd_sensitivity} gives a plain list,
which prints and plots without Python. Among its elements:
\item{estimate, std_err, conf_int}{the effect, before any confounder.}
\item{robustness_value, robustness_value_alpha}{the strength, equal for treatment and outcome, that
  could take the estimate to zero, and that which could bring zero into its interval.}
\item{bounds}{a row for each benchmark and multiple, with the adjusted estimate and its interval.
  \code{NA} marks a confounder that cannot be so strong. \code{as.data.frame} and \pkg{broom}'s
  \code{tidy} return it, and \code{glance} gives the other figures in one row.}
\item{benchmarks, benchmark_rho}{each benchmark's own strength, and its own \code{rho}.}
\item{shifts}{for a ratio, how far hiding each strong covariate moves it.}
\item{e_value, e_value_limit}{the least risk ratio, with both treatment and outcome, that could
  explain away the estimate, and its interval's nearer limit. Unless the outcome is binary they
  rest on a rough conversion.}
\item{oster_delta, oster_sign_change}{for the linear model, the delta that takes the estimate to
  zero, and the least that changes its sign.}
}
\references{
Cinelli, C. and Hazlett, C. (2020). Making sense of sensitivity: extending omitted variable bias.
\emph{Journal of the Royal Statistical Society B} 82, 39--67.

VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research: introducing
the E-value. \emph{Annals of Internal Medicine} 167, 268--274.

Oster, E. (2019). Unobservable selection and coefficient stability. \emph{Journal of Business and
Economic Statistics} 37, 187--204.
}
\seealso{\code{\link{krcd_leave_out}}, \code{\link{krcd_report}}}
\examples{
if (krcd_available()) {
  fit <- krcd_test(blood_pressure ~ exercise + age + bmi + smoker, krcd_simulated_study(500))
  sensitivity <- krcd_sensitivity(fit, "smoker")
  print(sensitivity)
  print(krcd_bias(sensitivity, 0.05, 0.10))
  plot(sensitivity)
}
}
