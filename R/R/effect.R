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
  figures <- wald_table(both("estimate"), both("std_err"), both("df"), both("pvalue"), level)
  data.frame(model = c("flexible", "linear"), figures)
}

wald_table <- function(estimate, std_err, df, pvalue, level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("OptionError", "The confidence level must be one number between 0 and 1, such as 0.95.")
  }
  margin <- stats::qt((1 - level) / 2, df, lower.tail = FALSE) * std_err
  data.frame(
    estimate = estimate, std.error = std_err, statistic = estimate / std_err, df = df,
    p.value = pvalue, conf.low = estimate - margin, conf.high = estimate + margin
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
