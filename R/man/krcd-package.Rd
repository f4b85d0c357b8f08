\name{krcd-package}
\alias{krcd-package}
\alias{krcd}
\docType{package}
\title{Signs of an Unmeasured Confounder}
\description{
Tests observational data for signs of an unmeasured confounder of a treatment and an outcome, with or
without negative controls or an instrument. It estimates the treatment's effect, calibrates it by any
controls, and shows how strong a confounder would have to be to overturn it. Run \code{\link{krcd_install}} once, then \code{\link{krcd_test}}.
The vignette, \file{vignettes/krcd.Rmd} in the source, follows one real study.
}
\section{Conditions}{
Errors carry Python's words and the class \code{krcd_error}, with one of \code{krcd_data_error},
\code{krcd_formula_error}, \code{krcd_option_error}, \code{krcd_limit_error},
\code{krcd_file_error} and \code{krcd_missing_dependency_error}. Warnings have the class
\code{krcd_warning}: silence them with \code{suppressWarnings(..., classes = "krcd_warning")}.
}
\seealso{
\code{\link{krcd_sensitivity}}, \code{\link{krcd_leave_out}},
\code{\link{krcd_hausman}}, \code{\link{krcd_compare}}, \code{\link{krcd_power}},
\code{\link{krcd_calibrate}}, \code{\link{krcd_table}}, \code{\link{krcd_report}}
}
\keyword{package}
