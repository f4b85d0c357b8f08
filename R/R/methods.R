# Methods for results. They only rearrange what Python wrote, so they work without it.

print.krcd <- function(x, digits = getOption("digits"), ...) {
  print_heading(x)
  writeLines("")
  # Earlier releases saved the same paragraphs under other names.
  former <- c(x$conclusion, x[["effect"]]$reading, x[["negative_controls_reading"]])
  print_paragraphs(if (is.null(x[["brief"]])) former else x$brief)
  print_statistic(x, digits)
  heading <- paste0("Effect of ", x$treatment, " on ", x$outcome, ":")
  if (!is.null(x[["contrasts"]]) || any(x[["measures"]]$measure != "difference")) {
    shown <- c("level", "measure", "model", "estimate", "lower", "upper", "pvalue", "e_value")
    print_table(heading, x$measures, setdiff(shown, if (is.null(x[["contrasts"]])) "level"), digits)
  } else if (!is.null(x[["effect"]])) {
    writeLines(heading)
    print(x$effect, digits = digits)
    writeLines("")
  }
  print_table("Calibrated effect:", x[["calibrated"]], names(x[["calibrated"]]), digits)
  if (!"empirical" %in% x[["calibrated"]]$method) { # so many controls have a table on request
    print_controls(x, digits)
  }
  print_paragraphs(c(x$caveats, x$notes))
  invisible(x)
}

print_controls <- function(x, digits) {
  controls <- x[["negative_controls"]]
  ratios <- which(!is.na(controls[["ratio"]]))
  if (length(ratios) > 0) {
    own <- controls[ratios, c("ratio", "ratio_lower", "ratio_upper")]
    controls[ratios, c("estimate", "lower", "upper")] <- own
  }
  shown <- c(
    "control", "level", "kind", if (length(ratios) > 0) "measure", "estimate", "lower", "upper",
    "pvalue", "pvalue_bonferroni", "nobs"
  )
  print_table("Negative controls:", controls, shown, digits)
  shown <- c("level", "control", "method", "estimate", "std_err", "lower", "upper")
  print_table("Corrected effect:", x[["corrected"]], shown, digits)
}

# Each figure has its own digits, since one column may hold a risk and a ratio.
print_table <- function(heading, table, columns, digits) {
  if (!is.null(table)) {
    shown <- lapply(table[intersect(columns, names(table))], function(column) {
      if (is.double(column)) vapply(column, format, "", digits = max(1, digits - 3)) else column
    })
    writeLines(heading)
    print(data.frame(shown), row.names = FALSE)
    writeLines("")
  }
}

print.krcd_hausman <- function(x, digits = getOption("digits"), ...) {
  print_heading(x)
  print_statistic(x, digits)
  if (NROW(x[["measures"]]) > 0) {
    level <- if (length(x$contrasts) > 0) "level"
    shown <- c(level, "measure", "model", "estimate", "lower", "upper")
    print_table("With the instruments:", x$measures, shown, digits)
  } else if (NROW(x$estimates) > 0) {
    print(x$estimates, digits = max(1, digits - 2))
    writeLines("")
  }
  print_paragraphs(c(x$conclusion, x[["first_stage_reading"]], x$notes))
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

summary.krcd <- function(object, top = 10, ..., full = FALSE) {
  if (!isTRUE(full) && !isFALSE(full)) {
    refuse("OptionError", "full must be TRUE or FALSE.")
  }
  # An earlier release saved only its whole summary, which had ten z-scores.
  full <- full || is.null(object[["text_full"]])
  if (full || !missing(top)) {
    object$text <- summary_text(object, top, full)
  }
  object$coefficients <- as.matrix(object$table[-1])
  summary.krcd_hausman(object)
}

# The text that was saved, where there is one for so many z-scores, and otherwise Python's.
summary_text <- function(object, top, full) {
  saved <- full && is.numeric(top) && length(top) == 1 && !is.na(top)
  if (is.null(top) || (saved && top >= length(object$zvalues))) {
    return(object$text_all)
  }
  if (saved && top == 10) {
    return(c(object[["text_full"]], object$text)[1])
  }
  ask_python(
    "summary",
    fit = to_repeat(object), top = top, full = full, kernel = object[["kernel"]]
  )
}

summary.krcd_hausman <- function(object, ...) {
  kept <- !names(object) %in% c("study", "studies", "state", "text_full", "text_all")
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
