# The effect and the negative controls of a fit, as R's tables.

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
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    refuse("OptionError", "The confidence level must be one number between 0 and 1, such as 0.95.")
  }
  both <- function(name) c(effect[[name]], effect$ols[[name]])
  estimate <- both("estimate")
  margin <- stats::qt((1 - level) / 2, both("df"), lower.tail = FALSE) * both("std_err")
  data.frame(
    model = c("flexible", "linear"), estimate = estimate, std.error = both("std_err"),
    statistic = estimate / both("std_err"), df = both("df"), p.value = both("pvalue"),
    conf.low = estimate - margin, conf.high = estimate + margin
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
  table <- effect_table(effect_of(object, "confint()"), level)
  if (!missing(parm) && !(length(parm) == 1 && parm %in% c(1, object$treatment))) {
    refuse("OptionError", "Only the effect of ", object$treatment, " has an interval. Omit parm.")
  }
  if (length(model) != 1 || !model %in% table$model) {
    refuse("OptionError", "model must be \"flexible\" or \"linear\".")
  }
  limits <- unlist(table[table$model == model, c("conf.low", "conf.high")])
  matrix(limits, 1, dimnames = list(object$treatment, limit_names(level)))
}

tidy_effect <- function(fit, conf.level = 1 - fit$alpha, ...) {
  data.frame(term = fit$treatment, effect_table(effect_of(fit, "tidy()"), conf.level))
}

# For intervals that were saved without their degrees of freedom.
check_level <- function(level, alpha, whose) {
  if (!isTRUE(all.equal(level, 1 - alpha))) {
    refuse(
      "OptionError",
      "conf.level cannot change the ", whose, "' intervals, whose level is 1 - alpha. ",
      "Set alpha in krcd_test()."
    )
  }
}

tidy_controls <- function(fit, conf.level = 1 - fit$alpha, ...) {
  if (!"negative_controls" %in% names(fit)) {
    effect_of(fit, "A negative control")
  }
  check_level(conf.level, fit$alpha, "controls")
  column <- function(name, none = numeric()) c(none, fit$negative_controls[[name]])
  data.frame(
    term = column("control", character()), kind = column("kind", character()),
    estimate = column("estimate"), std.error = column("std_err"),
    statistic = column("estimate") / column("std_err"), p.value = column("pvalue"),
    adj.p.value = column("pvalue_bonferroni"), conf.low = column("lower"),
    conf.high = column("upper"), nobs = column("nobs", integer())
  )
}
