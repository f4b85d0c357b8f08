# Results as broom's tables. They only rearrange what Python wrote, so they work without it, but
# for mid-P intervals at another level.

tidy.krcd <- function(x, component = c(
                        "zscores", "tests", "effect", "negative_controls", "measures", "arms",
                        "balance", "corrected", "calibrated", "curves"
                      ), ..., exponentiate = FALSE) {
  if (!isTRUE(exponentiate) && !isFALSE(exponentiate)) {
    refuse("OptionError", "exponentiate must be TRUE or FALSE.")
  }
  component <- if (missing(component) && exponentiate) "measures" else match.arg(component)
  if (exponentiate && component %in% c("effect", "measures") && any(is_ratio(x[["measures"]]))) {
    table <- tidy_measures(x, ...)
    table <- exponentiated(table, table$scale == "log")
    return(as_tidy(table[table$scale == "ratio" | component == "measures", ]))
  }
  table <- switch(component,
    zscores = tidy_zscores(x),
    tests = data.frame(test = row.names(x$tests), x$tests),
    effect = tidy_effect(x, ...),
    negative_controls = tidy_controls(x, ...),
    measures = tidy_measures(x, ...),
    corrected = tidy_corrected(x, ...),
    calibrated = tidy_corrected(x, ..., name = "calibrated"),
    curves = tidy_curves(x, ...),
    table_of(x, component)
  )
  # A difference in a logarithm is a ratio of geometric means.
  logged <- grepl("^log[(][^(),]*[)]$", x$outcome)
  if (exponentiate && logged && component %in% c("effect", "measures", "corrected")) {
    return(as_tidy(exponentiated(table, rep(TRUE, nrow(table)))))
  }
  as_tidy(table, exponentiate = exponentiate)
}

is_ratio <- function(measures) endsWith(as.character(measures$measure), "_ratio")

# As in broom, the standard error stays on the log scale.
exponentiated <- function(table, rows) {
  for (name in intersect(c("estimate", "conf.low", "conf.high", "uncorrected"), names(table))) {
    table[[name]][rows] <- exp(table[[name]][rows])
  }
  table$scale[rows] <- "ratio"
  table
}

table_of <- function(fit, name) {
  if (is.null(fit[[name]])) {
    refuse(
      "OptionError",
      "This result has no table \"", name, "\". ?krcd_test says which results have one."
    )
  }
  fit[[name]]
}

tidy_zscores <- function(x) {
  data.frame(
    term = as.character(x$table$basis), estimate = x$params, std.error = x$bse,
    statistic = x$zvalues, p.value = x$pvalues, adj.p.value = x$pvalues_bonferroni
  )
}

tidy_effect <- function(fit, conf.level = 1 - fit$alpha, ...) {
  if (is.null(fit[["contrasts"]])) {
    effect_of(fit, "tidy()")
    table <- effect_table(at_level(fit, conf.level)$effect, conf.level)
    return(data.frame(term = fit$treatment, table))
  }
  do.call(rbind, Map(function(pair, level) {
    table <- effect_table(at_level(pair, conf.level)$effect, conf.level)
    data.frame(term = fit$treatment, level = level, table)
  }, fit$contrasts, names(fit$contrasts)))
}

# Like a glm's coefficients, ratios are on the log scale until they are exponentiated.
tidy_measures <- function(fit, conf.level = 1 - fit$alpha, ...) {
  table_of(fit, "measures")
  known <- at_level(fit, conf.level)
  rows <- known$measures
  ratio <- is_ratio(rows)
  logged <- function(name) replace(rows[[name]], ratio, log(rows[[name]][ratio]))
  limits <- if (is_level(conf.level, known$alpha)) cbind(logged("lower"), logged("upper"))
  table <- data.frame(
    term = fit$treatment, level = as.character(rows$level), rows[c("measure", "model")],
    scale = ifelse(ratio, "log", "difference"),
    interval_table(logged("estimate"), rows$std_err, rows$df, rows$pvalue, conf.level, limits),
    e.value = rows$e_value
  )
  # The E-value of a limit belongs to the interval that Python computed.
  table$e.value.limit <- if (!is.null(limits)) rows$e_value_limit
  table$estimator <- rows[["estimator"]]
  table
}

tidy_curves <- function(fit, conf.level = 1 - fit$alpha, ...) {
  table_of(fit, "curves")
  broom_names(at_level(fit, conf.level)$curves)
}

tidy_corrected <- function(fit, conf.level = 1 - fit$alpha, ..., name = "corrected") {
  check_level(conf.level, fit$alpha, "corrections")
  data.frame(term = fit$treatment, broom_names(table_of(fit, name)))
}

tidy_controls <- function(fit, conf.level = 1 - fit$alpha, ...) {
  if (!"negative_controls" %in% names(fit)) {
    effect_of(fit, "A negative control")
  }
  check_level(conf.level, fit$alpha, "controls")
  column <- function(name, none = numeric()) c(none, fit$negative_controls[[name]])
  table <- data.frame(
    term = column("control", character()), kind = column("kind", character()),
    estimate = column("estimate"), std.error = column("std_err"),
    statistic = column("estimate") / column("std_err"), p.value = column("pvalue"),
    adj.p.value = column("pvalue_bonferroni"), conf.low = column("lower"),
    conf.high = column("upper"), nobs = column("nobs", integer())
  )
  added <- c(
    level = "level", measure = "measure", ratio = "ratio", ratio.low = "ratio_lower",
    ratio.high = "ratio_upper"
  )
  for (name in names(added)) {
    table[[name]] <- fit$negative_controls[[added[[name]]]]
  }
  table
}

# For intervals that were saved without their degrees of freedom.
check_level <- function(level, alpha, whose) {
  if (!is_level(level, alpha)) {
    refuse(
      "OptionError",
      "conf.level cannot change the ", whose, "' intervals, whose level is 1 - alpha. ",
      "Set alpha in krcd_test()."
    )
  }
}

broom_names <- function(table) {
  theirs <- c(std_err = "std.error", lower = "conf.low", upper = "conf.high")[names(table)]
  stats::setNames(table, ifelse(is.na(theirs), names(table), theirs))
}

tidy.krcd_hausman <- function(x, ...) {
  table <- data.frame(
    statistic = x$statistic, as.list(x$parameter), p.value = x$p.value, method = x$method
  )
  as_tidy(table, ...)
}

tidy.krcd_comparison <- function(x, ...) as_tidy(x$tests, ...)

tidy.krcd_power <- function(x, ...) as_tidy(x$table, ...)

tidy.krcd_sensitivity <- function(x, conf.level = 1 - x$alpha, ...) {
  check_level(conf.level, x$alpha, "bounds")
  as_tidy(broom_names(x$bounds), ...)
}

or_na <- function(value) c(value, NA_real_)[1]

glance.krcd <- function(x, ...) {
  effect <- x[["effect"]]
  as_tidy(data.frame(
    statistic = x$statistic, p.value = x$p.value, parameter = x$parameter, reject = x$reject,
    strength = or_na(x[["strength"]]$estimate), strength.lower = or_na(x[["strength"]]$lower),
    method = x$options$method, cov_type = x$options$cov_type, nobs = x$nobs,
    n_dropped = x$n_dropped, effect = or_na(effect$estimate),
    effect.std.error = or_na(effect$std_err), effect.conf.low = or_na(effect$conf_int[1]),
    effect.conf.high = or_na(effect$conf_int[2]), robustness_value = or_na(effect$robustness_value),
    robustness_value_alpha = or_na(effect$robustness_value_alpha),
    estimand = c(x$options[["estimand"]], NA_character_)[1],
    horizon = or_na(x$options[["horizon"]]),
    events = if (is.null(x[["arms"]]$events)) NA_integer_ else sum(x$arms$events),
    bracket.low = or_na(x[["bracket"]][1]), bracket.high = or_na(x[["bracket"]][2])
  ))
}

glance.krcd_sensitivity <- function(x, ...) {
  figures <- c(
    "robustness_value", "robustness_value_alpha", "e_value", "e_value_limit", "oster_delta",
    "oster_sign_change"
  )
  as_tidy(data.frame(
    model = x$model, estimate = x$estimate, std.error = x$std_err, conf.low = x$conf_int[1],
    conf.high = x$conf_int[2], lapply(unclass(x)[figures], or_na), nobs = x$nobs
  ))
}

# mice::pool() would average the z table, whose rows differ in meaning between imputations.
refuse_pooling <- function() {
  pool <- if (isNamespaceLoaded("mice")) getExportedValue("mice", "pool")
  if (any(vapply(seq_len(sys.nframe()), function(k) identical(sys.function(k), pool), NA))) {
    refuse(
      "OptionError",
      "mice::pool() cannot pool krcd's results. Pass all the imputations at once, as in ",
      "krcd_test(y ~ t + x, data = imp), where imp is what mice() returned."
    )
  }
}

as_tidy <- function(table, ..., exponentiate = FALSE) {
  if (!isFALSE(exponentiate)) {
    refuse(
      "OptionError",
      "This table has no logarithm of a ratio to exponentiate. For an outcome that is binary, a ",
      "count or a censored time, the ratios are in tidy(fit, \"measures\", exponentiate = TRUE)."
    )
  }
  refuse_pooling()
  names(table)[names(table) == "pvalue"] <- "p.value"
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}
