# The effect of a fit and its interval.

# The effect, or an error that says why `fit` has none.
effect_of <- function(fit, purpose) {
  if (!is.null(fit[["effect"]])) {
    return(fit$effect)
  }
  why <- if ("effect" %in% names(fit)) {
    "method = \"paper\" does not estimate. Run krcd_test() without it."
  } else {
    paste0("a result saved by krcd ", fit$krcd_version, " does not have. Run krcd_test() again.")
  }
  refuse("OptionError", purpose, " needs the effect, which ", why)
}

# A row for the flexible estimate and one for OLS. Each keeps its own degrees of freedom.
effect_table <- function(effect, level) {
  both <- function(name) c(effect[[name]], effect$ols[[name]])
  limits <- if (is_level(level, effect$alpha)) rbind(effect$conf_int, effect$ols$conf_int)
  figures <- interval_table(
    both("estimate"), both("std_err"), both("df"), both("pvalue"), level, limits
  )
  data.frame(model = c("flexible", "linear"), figures)
}

is_level <- function(level, alpha) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("OptionError", "The confidence level must be one number between 0 and 1, such as 0.95.")
  }
  isTRUE(all.equal(level, 1 - alpha))
}

# A t interval follows from its error at any level. Those of events are mid-P, which Python gives.
at_level <- function(fit, level) {
  # Releases before 0.4.0 have t intervals only, and do not name the estimators.
  mid_p <- !is.null(fit[["arms"]]$events) && !is.null(fit[["measures"]]$estimator)
  if (is_level(level, fit$alpha) || !mid_p) {
    return(fit)
  }
  ask_python("intervals", fit = to_repeat(fit), alpha = 1 - level)
}

# With t intervals, unless the `limits` are known.
interval_table <- function(estimate, std_err, df, pvalue, level, limits) {
  if (is.null(limits)) {
    limits <- estimate + outer(stats::qt((1 - level) / 2, df) * std_err, c(1, -1))
  }
  data.frame(
    estimate = estimate, std.error = std_err, statistic = estimate / std_err, df = df,
    p.value = pvalue, conf.low = limits[, 1], conf.high = limits[, 2]
  )
}

limit_names <- function(level) {
  tails <- 100 * c(1 - level, 1 + level) / 2
  paste(format(tails, trim = TRUE, scientific = FALSE, digits = 3), "%")
}

print.krcd_effect <- function(x, digits = getOption("digits"), ...) {
  table <- effect_table(x, 1 - x$alpha)
  shown <- table[c("estimate", "std.error", "conf.low", "conf.high", "p.value")]
  names(shown) <- c("estimate", "std_err", limit_names(1 - x$alpha), "pvalue")
  row.names(shown) <- c("Flexible adjustment", "Linear (OLS)")
  print(shown, digits = max(1, digits - 3))
  invisible(x)
}

confint.krcd <- function(object, parm, level = 1 - object$alpha, model = "flexible", ...) {
  refuse_any(substitute(list(...)), "confint.krcd")
  if (is.null(object[["contrasts"]])) {
    effect_of(object, "confint()")
  }
  table <- tidy_effect(object, level)
  if (!missing(parm) && !(length(parm) == 1 && parm %in% c(1, object$treatment))) {
    refuse("OptionError", "Only the effect of ", object$treatment, " has an interval. Omit parm.")
  }
  if (length(model) != 1 || !model %in% table$model) {
    refuse("OptionError", "model must be \"flexible\" or \"linear\".")
  }
  rows <- table[table$model == model, ]
  names <- list(paste0(rows$term, rows[["level"]]), limit_names(level))
  matrix(c(rows$conf.low, rows$conf.high), ncol = 2, dimnames = names)
}
