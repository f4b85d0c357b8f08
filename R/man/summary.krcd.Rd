\name{summary.krcd}
\alias{summary.krcd}
\alias{print.krcd}
\alias{print.summary.krcd}
\alias{coef.krcd}
\alias{confint.krcd}
\alias{print.krcd_effect}
\alias{nobs.krcd}
\alias{as.data.frame.krcd}
\alias{plot.krcd}
\alias{tidy.krcd}
\alias{glance.krcd}
\title{Summarise, Tabulate and Plot a Test}
\description{
Methods for the result of \code{\link{krcd_test}}. They need no Python, except for a summary with
a chosen number of z-scores, and to plot a result that krcd 0.1.0 or 0.2.0 saved.

Unlike those of a regression, \code{coef} and \code{confint} describe two different things here.
\code{coef} is the z table of the test, and holds no treatment effect. \code{confint} is the interval
of the treatment's effect, whose estimate is \code{object$effect$estimate}.
}
\usage{
\method{summary}{krcd}(object, top = 10, ..., full = FALSE)
\method{coef}{krcd}(object, ...)
\method{confint}{krcd}(object, parm, level = 1 - object$alpha, model = "flexible", ...)
\method{nobs}{krcd}(object, ...)
\method{as.data.frame}{krcd}(x, row.names = NULL, optional = FALSE, ...)
\method{plot}{krcd}(x, which = c("zscores", "trace"), ...)
\method{tidy}{krcd}(x, component = c("zscores", "tests", "effect", "negative_controls",
     "measures", "arms", "balance", "corrected", "calibrated", "curves"), ..., exponentiate = FALSE)
\method{glance}{krcd}(x, ...)
}
\arguments{
\item{object, x}{a result of \code{\link{krcd_test}}.}
\item{top}{how many of the largest z-scores to show: unless given, 5, or 10 with \code{full}.
  \code{NULL} shows all of them, in the full summary.}
\item{full}{whether to show every table and note.}
\item{parm}{the treatment, if given: no other term has an interval.}
\item{level}{the confidence level.}
\item{model}{\code{"flexible"}, or \code{"linear"} for OLS on the formula.}
\item{row.names, optional}{as in \code{\link{as.data.frame}}.}
\item{which}{one or more plots. \code{"zscores"} shows them against their limits, and \code{"trace"}
  the outcome's residual against the unexplained part of the treatment. \code{"measures"} is a forest
  plot. With arms there are \code{"overlap"} and \code{"balance"}, and for censored times
  \code{"survival"}. \code{"correction"} shows the effect as a negative control corrects it, and
  \code{"controls"} ten or more controls with the calibrated limits.
  The paper's method has only the first.}
\item{component}{what a row is: a z-score, a test, an estimate of the effect (flexible, then
  linear), a negative control, a measure by one model, an arm, a covariate, a corrected estimate
  or a time on an arm's curve.}
\item{exponentiate}{whether to give ratios, and not their logarithms. The column \code{scale} says
  which a row holds; differences stay as they are, and so does \code{std.error}. If \code{TRUE},
  \code{component} is \code{"measures"} by default, and \code{"effect"} gives the ratios alone. For an
  outcome written \code{log(y)}, differences become ratios of geometric means. Any other table is
  refused.}
\item{\dots}{for \code{plot}, graphical parameters such as \code{main} and \code{ylim}. For
  \code{tidy} of \code{"effect"}, \code{"measures"} or \code{"curves"}, \code{conf.level}. For an
  outcome with events, a level other than the fit's needs Python, as it does in \code{confint}.}
}
\value{
\code{summary} gives a list that prints the verdict, the checks, the effect, the largest z-scores and
the arms. \code{confint} gives the interval of the treatment's effect. \code{coef} does not give that
effect, which is in \code{object$effect}: it gives the differences between the weighted and the
plain fit behind the z-scores. \code{as.data.frame} and, by default, \pkg{broom}'s \code{tidy} give
a row for each difference. \code{glance} gives one row, with the test's p-value, the strength, the
effect and its robustness values, the estimand, the horizon, the events and the bracket.

With three or more arms, \code{confint} and \code{tidy} have rows for each level, and the effect is
\code{NA} in \code{glance}.

A result of \code{method = "paper"}, or one saved by krcd 0.1.0, has no effect. \code{glance} then
gives \code{NA} for it, and \code{confint} and \code{tidy(x, "effect")} an error.
}
\examples{
if (krcd_available()) {
  cohort <- krcd_simulated_study(1000, confounded = TRUE)
  fit <- krcd_test(blood_pressure ~ exercise + ., data = cohort)
  print(summary(fit))
  print(confint(fit))
  print(head(as.data.frame(fit)))
  plot(fit)

  cohort$high <- cohort$blood_pressure > median(cohort$blood_pressure)
  risks <- krcd_test(high ~ smoker + age + bmi, data = cohort)
  print(risks$measures)
  plot(risks, "balance")
}
}
