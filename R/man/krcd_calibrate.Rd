\name{krcd_calibrate}
\alias{krcd_calibrate}
\alias{print.krcd_calibration}
\alias{plot.krcd_calibration}
\alias{tidy.krcd_calibration}
\title{Allow for the Bias that Negative Controls Show}
\description{
From ten controls, this measures the mean and spread of their bias, and integrates over both. With
fewer, it takes the bias of the estimate to be \code{k} times a control's.
}
\usage{
krcd_calibrate(estimate, std_err, control_estimates, control_std_errs, ...,
               alpha = 0.05, method = NULL, k = NULL, k_sd = NULL,
               log_ratios = FALSE)
}
\arguments{
\item{estimate, std_err}{a difference or the logarithm of a ratio, and its standard error. Or, as
  \code{estimate} alone, a result of \code{\link{krcd_test}} that has negative control outcomes.}
\item{control_estimates, control_std_errs}{the same for each control. One with \code{NA} is left
  out, with a warning.}
\item{\dots}{nothing. The options that follow must be named in full.}
\item{alpha}{the interval has the level \code{1 - alpha}.}
\item{method}{\code{"empirical"}, which needs four controls, or \code{"assumed_k"}.}
\item{k, k_sd}{the mean (1) and standard deviation (0.5) of k. Either asks for \code{"assumed_k"}.}
\item{log_ratios}{whether \code{print} and \code{plot} show ratios. It changes no element.}
}
\value{
For a fit, a data frame like its \code{calibrated}. Otherwise a list with methods for \code{print},
\code{plot} and \code{tidy}:
\item{estimate, conf_int, pvalue}{the calibrated figures, on the scale that was given.}
\item{method, controls}{the method, and how many controls it used.}
\item{bias_mean, bias_sd}{of the controls' biases, under the empirical method.}
\item{left_out_coverage}{the share of controls within the interval that the others give them.}
}
\examples{
if (krcd_available()) {
  controls <- c(0.1, 0.5, 0.3, 0.2, 0.6, 0.4, 0, 0.3, 0.5, 0.1)
  print(krcd_calibrate(0.4, 0.05, controls, rep(0.1, 10), log_ratios = TRUE))
}
}
