# Methods for results. They only rearrange what Python wrote, so they work without it.

print.krcd <- function(x, digits = getOption("digits"), ...) {
  print_heading(x)
  writeLines("")
  print_paragraphs(c(x$conclusion, x[["effect"]]$reading, x[["negative_controls_reading"]]))
  print_statistic(x, digits)
  if (!is.null(x[["effect"]])) {
    writeLines(paste0("Effect of ", x$treatment, " on ", x$outcome, ":"))
    print(x$effect, digits = digits)
    writeLines("")
  }
  if (!is.null(x[["negative_controls"]])) {
    writeLines("Negative controls:")
    shown <- c("control", "kind", "estimate", "std_err", "pvalue", "pvalue_bonferroni", "nobs")
    print(x$negative_controls[shown], digits = max(1, digits - 3), row.names = FALSE)
    writeLines("")
  }
  print_paragraphs(c(x$caveats, x$notes))
  invisible(x)
}

print.krcd_hausman <- function(x, digits = getOption("digits"), ...) {
  print_heading(x)
  print_statistic(x, digits)
  print(x$estimates, digits = max(1, digits - 2))
  writeLines("")
  print_paragraphs(c(x$conclusion, x$notes))
  invisible(x)
}

print_heading <- function(x) {
  writeLines(c("", paste0("\t", x$method), "", paste0("data:  ", x$data.name)))
}

print_statistic <- function(x, digits) {
  figures <- c(x$statistic, x$parameter)
  shown <- vapply(figures, format, "", digits = max(1, digits - 2))
  p <- format.pval(x$p.value, digits = max(1, digits - 3))
  # The overall p-value allows for every test, so it is not that of the statistic alone.
  label <- if (length(x[["alpha_shares"]]) > 1) "overall p-value" else "p-value"
  line <- c(paste(names(figures), "=", shown), paste(label, sub("^(?!<)", "= ", p, perl = TRUE)))
  print_paragraphs(paste(line, collapse = ", "))
}

print_paragraphs <- function(paragraphs) {
  for (paragraph in paragraphs) {
    writeLines(c(strwrap(paragraph), ""))
  }
}

print.summary.krcd <- function(x, ...) {
  writeLines(x[["text"]])
  invisible(x)
}

print.krcd_comparison <- print.summary.krcd

print.krcd_power <- print.summary.krcd

print.krcd_sensitivity <- print.summary.krcd

summary.krcd <- function(object, top = 10, ...) {
  one_number <- is.numeric(top) && length(top) == 1 && !is.na(top)
  if (is.null(top) || (one_number && top >= length(object$zvalues))) {
    object$text <- object$text_all
  } else if (!one_number || top != 10) {
    object$text <- ask_python(
      "summary",
      fit = to_repeat(object), top = top, kernel = object[["kernel"]]
    )
  }
  object$coefficients <- as.matrix(object$table[-1])
  summary.krcd_hausman(object)
}

summary.krcd_hausman <- function(object, ...) {
  kept <- !names(object) %in% c("study", "studies", "state", "text_all")
  structure(unclass(object)[kept], class = "summary.krcd")
}

summary.krcd_comparison <- summary.krcd_hausman

summary.krcd_power <- summary.krcd_hausman

summary.krcd_sensitivity <- summary.krcd_hausman

coef.krcd <- function(object, ...) stats::setNames(object$params, object$table$basis)

nobs.krcd <- function(object, ...) object$nobs

nobs.krcd_hausman <- nobs.krcd

nobs.krcd_comparison <- nobs.krcd

nobs.krcd_sensitivity <- nobs.krcd

as.data.frame.krcd <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$table, row.names = row.names)
}

as.data.frame.krcd_power <- as.data.frame.krcd

as.data.frame.krcd_comparison <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$tests, row.names = row.names)
}

as.data.frame.krcd_sensitivity <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$bounds, row.names = row.names)
}

tidy.krcd <- function(x, component = c("zscores", "tests", "effect", "negative_controls"), ...) {
  as_tidy(switch(match.arg(component),
    zscores = tidy_zscores(x),
    tests = data.frame(test = row.names(x$tests), x$tests),
    effect = tidy_effect(x, ...),
    negative_controls = tidy_controls(x, ...)
  ))
}

tidy_zscores <- function(x) {
  data.frame(
    term = as.character(x$table$basis), estimate = x$params, std.error = x$bse,
    statistic = x$zvalues, p.value = x$pvalues, adj.p.value = x$pvalues_bonferroni
  )
}

tidy.krcd_hausman <- function(x, ...) {
  as_tidy(data.frame(
    statistic = x$statistic, as.list(x$parameter), p.value = x$p.value, method = x$method
  ))
}

tidy.krcd_comparison <- function(x, ...) as_tidy(x$tests)

tidy.krcd_power <- function(x, ...) as_tidy(x$table)

tidy.krcd_sensitivity <- function(x, conf.level = 1 - x$alpha, ...) {
  check_level(conf.level, x$alpha, "bounds")
  bounds <- x$bounds
  names(bounds)[match(c("lower", "upper"), names(bounds))] <- c("conf.low", "conf.high")
  as_tidy(bounds)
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
    robustness_value_alpha = or_na(effect$robustness_value_alpha)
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

as_tidy <- function(table) {
  refuse_pooling()
  names(table)[names(table) == "pvalue"] <- "p.value"
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}
