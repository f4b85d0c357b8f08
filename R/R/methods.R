# Methods for results. They only rearrange what Python wrote, so they work without it.

print.krcd <- function(x, ...) {
  print_test(x, c(x$conclusion, x$caveats, x$notes), ...)
}

print.krcd_hausman <- function(x, ...) print_test(x, c(x$conclusion, x$notes), ...)

print_test <- function(x, paragraphs, digits = getOption("digits"), ...) {
  figures <- c(x$statistic, x$parameter)
  shown <- vapply(figures, format, "", digits = max(1, digits - 2))
  p <- format.pval(x$p.value, digits = max(1, digits - 3))
  # The overall p-value allows for every test, so it is not that of the statistic alone.
  label <- if (length(x[["alpha_shares"]]) > 1) "overall p-value" else "p-value"
  line <- c(paste(names(figures), "=", shown), paste(label, sub("^(?!<)", "= ", p, perl = TRUE)))
  writeLines(c("", paste0("\t", x$method), "", paste0("data:  ", x$data.name)))
  writeLines(c(strwrap(paste(line, collapse = ", ")), ""))
  if (!is.null(x[["estimates"]])) {
    print(x$estimates, digits = max(1, digits - 2))
    writeLines("")
  }
  for (paragraph in paragraphs) {
    writeLines(c(strwrap(paragraph), ""))
  }
  invisible(x)
}

print.summary.krcd <- function(x, ...) {
  writeLines(x[["text"]])
  invisible(x)
}

print.krcd_comparison <- print.summary.krcd

print.krcd_power <- print.summary.krcd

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
  kept <- !names(object) %in% c("study", "studies", "text_all")
  structure(unclass(object)[kept], class = "summary.krcd")
}

summary.krcd_comparison <- summary.krcd_hausman

summary.krcd_power <- summary.krcd_hausman

coef.krcd <- function(object, ...) stats::setNames(object$params, object$table$basis)

nobs.krcd <- function(object, ...) object$nobs

nobs.krcd_hausman <- nobs.krcd

nobs.krcd_comparison <- nobs.krcd

as.data.frame.krcd <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$table, row.names = row.names)
}

as.data.frame.krcd_power <- as.data.frame.krcd

as.data.frame.krcd_comparison <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$tests, row.names = row.names)
}

tidy.krcd <- function(x, component = c("zscores", "tests"), ...) {
  if (match.arg(component) == "tests") {
    return(as_tidy(data.frame(test = row.names(x$tests), x$tests)))
  }
  as_tidy(data.frame(
    term = as.character(x$table$basis), estimate = x$params, std.error = x$bse,
    statistic = x$zvalues, p.value = x$pvalues, adj.p.value = x$pvalues_bonferroni
  ))
}

tidy.krcd_hausman <- function(x, ...) {
  as_tidy(data.frame(
    statistic = x$statistic, as.list(x$parameter), p.value = x$p.value, method = x$method
  ))
}

tidy.krcd_comparison <- function(x, ...) as_tidy(x$tests)

tidy.krcd_power <- function(x, ...) as_tidy(x$table)

glance.krcd <- function(x, ...) {
  or_na <- function(value) c(value, NA_real_)[1]
  as_tidy(data.frame(
    statistic = x$statistic, p.value = x$p.value, parameter = x$parameter, reject = x$reject,
    strength = or_na(x[["strength"]]$estimate), strength.lower = or_na(x[["strength"]]$lower),
    method = x$options$method, cov_type = x$options$cov_type, nobs = x$nobs,
    n_dropped = x$n_dropped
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
