# Calibration by negative controls: of a fit, and of estimates that were made elsewhere.

krcd_calibrate <- function(estimate, std_err, control_estimates, control_std_errs, ...,
                           alpha = 0.05, method = NULL, k = NULL, k_sd = NULL,
                           log_ratios = FALSE) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_calibrate)))
  given <- names(match.call())[-1]
  if ("estimate" %in% given && inherits(estimate, c("krcd", "krcd_comparison"))) {
    for (name in setdiff(given, c("estimate", "k", "k_sd"))) {
      refuse("OptionError", "With a fit, give only k and k_sd, by name. Leave out ", name, ".")
    }
    fit <- fit_with_effect(estimate, "krcd_calibrate()")
    options <- list(k = k, k_sd = k_sd)
    kernel <- fit[["kernel"]]
    return(ask_python("recalibrate", fit = to_repeat(fit), options = options, kernel = kernel))
  }
  for (name in setdiff(names(formals(krcd_calibrate))[1:4], given)) {
    refuse("OptionError", name, " is missing. Give four arguments, or a result of krcd_test().")
  }
  options <- list(
    estimate = unname(estimate), std_err = unname(std_err), alpha = alpha, method = method, k = k,
    k_sd = k_sd, log_ratios = log_ratios
  )
  ask_python(
    "calibrate",
    options = options, control_estimates = control_estimates, control_std_errs = control_std_errs,
    names = names(control_estimates)
  )
}

print.krcd_calibration <- function(x, ...) {
  writeLines(x[["text"]])
  invisible(x)
}

plot.krcd_calibration <- function(x, ...) {
  if (is.null(x[["plots"]])) {
    refuse(
      "OptionError",
      "plot() needs a spread that was measured on the controls. Give ten or more, or pass ",
      "method = \"empirical\"."
    )
  }
  draw_panel(x$plots[[1]], ...)
  invisible(x)
}

tidy.krcd_calibration <- function(x, ..., exponentiate = FALSE) {
  table <- data.frame(
    method = x$method, controls = x$controls, estimate = x$estimate, conf.low = x$conf_int[1],
    conf.high = x$conf_int[2], p.value = x$pvalue
  )
  as_tidy(if (isTRUE(exponentiate)) exponentiated(table, TRUE) else table)
}
