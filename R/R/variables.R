# A variable's values on all the rows of a source, with labels and lags read as Python reads them.

evaluate <- function(expr, source) {
  for (name in intersect(all.vars(expr), source$columns)) {
    require_column(name, source)
  }
  source$term <- text_of(expr)
  value <- tryCatch(compute(expr, source), error = function(error) {
    if (inherits(error, "krcd_error")) stop(error)
    for (read in Filter(is.name, reads_of(expr, source))) {
      if (is.null(peek(read, source))) require_column(text_of(read), source)
    }
    words <- sub("[.]?$", ".", conditionMessage(error))
    refuse("FormulaError", "Cannot compute ", text_of(expr), ": ", words)
  })
  if (is.name(expr) && (is.function(value) || NROW(value) <= 1)) {
    require_column(text_of(expr), source)
  }
  settle_missing(value)
}

compute <- function(expr, source) {
  run <- function(expr) eval(expr, source$data, source$env)
  ready <- prepared(expr, source)
  if (!calls(expr, c("poly", "polym"))) {
    return(run(ready))
  }
  # poly() alone refuses missing values, so it is given the rows that have none.
  arguments <- lapply(as.list(ready)[-1], run)
  long <- vapply(arguments, NROW, 1) == source$n
  known <- if (any(long)) which(do.call(stats::complete.cases, unname(arguments[long])))
  arguments[long] <- lapply(arguments[long], take_rows, known)
  basis <- do.call(run(ready[[1]]), arguments)
  if (any(long)) basis[match(seq_len(source$n), known), , drop = FALSE] else basis
}

# `expr` with its lags made to shift, and its labelled columns less the codes for no answer.
prepared <- function(expr, source, called = FALSE, hidden = character()) {
  if (is.name(expr) && text_of(expr) %in% c("", hidden)) {
    return(expr)
  }
  shifter <- shifter_of(expr, source, called)
  if (!is.null(shifter)) {
    return(panel_shift(shifter, source))
  }
  if (called || calls(expr, c("::", ":::", "~", "quote"))) {
    return(expr)
  }
  if (is.name(expr) || picks_column(expr)) {
    value <- peek(expr, source)
    return(if (has_labels(value)) answers_of(value, text_of(expr), source) else expr)
  }
  if (calls(expr, "function")) {
    expr[[3]] <- prepared(expr[[3]], source, hidden = c(hidden, names(expr[[2]])))
  } else if (is.call(expr)) {
    for (place in which(vapply(as.list(expr), is.language, NA))) {
      expr[[place]] <- prepared(expr[[place]], source, place == 1, hidden)
    }
  }
  expr
}

has_labels <- function(x) {
  inherits(x, "haven_labelled") && is.numeric(unclass(x)) &&
    any(!is.na(attr(x, "labels", exact = TRUE)))
}

# What Python makes of a column's labels: the codes that are `absent`, or `codes` with `levels`.
label_reading <- function(x, text, source) {
  if (is.null(source$readings[[text]])) {
    column <- describe_column(settle_missing(x), labelled = TRUE)
    column$values <- unique(column$values)
    source$readings[[text]] <- ask_python("read_labels", column = column, name = text)
  }
  source$readings[[text]]
}

answers_of <- function(x, text, source) {
  if (!source$labelled) {
    return(settle_missing(x))
  }
  reading <- label_reading(x, text, source)
  source$notes <- union(source$notes, reading$notes)
  without_codes(settle_missing(x), reading$absent)
}

# A labelled column that stands alone in the formula is a factor if its labels name its values.
as_labelled <- function(values, expr, source) {
  force(values) # which is what reads the labels
  reading <- if (is.name(expr) || picks_column(expr)) source$readings[[text_of(expr)]]
  if (length(reading$levels) == 0) {
    return(values)
  }
  note <- paste(text_of(expr), "has value labels, and is read as categories, not as numbers.")
  source$notes <- union(source$notes, note)
  codes <- match(as.vector(unclass(values)), reading$codes)
  structure(codes, levels = reading$levels, class = "factor")
}
