\name{summary.krcd}
\alias{summary.krcd}
\alias{print.krcd}
\alias{print.summary.krcd}
\alias{coef.krcd}
\alias{nobs.krcd}
\alias{as.data.frame.krcd}
\alias{plot.krcd}
\alias{tidy.krcd}
\alias{glance.krcd}
\title{Summarise, Tabulate and Plot a Test}
\description{
Methods for the result of \code{\link{krcd_test}}. They need no Python, except for a summary of
other than 10 or all z-scores.
}
\usage{
\method{summary}{krcd}(object, top = 10, ...)
\method{coef}{krcd}(object, ...)
\method{nobs}{krcd}(object, ...)
\method{as.data.frame}{krcd}(x, row.names = NULL, optional = FALSE, ...)
\method{plot}{krcd}(x, which = c("zscores", "trace"), ...)
\method{tidy}{krcd}(x, component = c("zscores", "tests"), ...)
\method{glance}{krcd}(x, ...)
}
\arguments{
\item{object, x}{a result of \code{\link{krcd_test}}.}
\item{top}{how many of the largest z-scores to show, or \code{NULL} for all.}
\item{row.names, optional}{as in \code{\link{as.data.frame}}.}
\item{which}{the panels: the z-scores against their Bonferroni limits, and the outcome's residual
  against the unexplained part of the treatment, in bins. The paper's method has only the first.}
\item{component}{whether a row is a z-score or a test.}
\item{\dots}{for \code{plot}, graphical parameters such as \code{main} and \code{ylim}.}
}
\value{
\code{summary} gives a list that prints as Python's summary does, with the strength in words.
\code{coef} gives the differences between the weighted and the plain fit; they are not treatment
effects. \code{as.data.frame} and \pkg{broom}'s \code{tidy} give a row for each difference.
\code{glance} gives one row, with the p-value, \code{strength} and \code{strength.lower}.
}
\examples{
if (krcd_available()) {
  cohort <- krcd_simulated_study(1000, confounded = TRUE)
  fit <- krcd_test(blood_pressure ~ exercise + ., data = cohort)
  print(summary(fit))
  print(head(as.data.frame(fit)))
  plot(fit)
}
}
