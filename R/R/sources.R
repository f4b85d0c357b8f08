# Where a formula's variables come from: the data, or a fitted model.
#
# A source is an environment with the `formula`, the `data` and its `columns`, the formula's `env`,
# the count `n` of rows, the count already `dropped`, its `notes`, and three functions.
# `variable(expr)` gives a variable on the chosen rows, and `align(values, text)` puts any other
# vector on those rows. `own(values)` cuts a vector of stacked imputations to this one's rows.
# `partial` says whether the chosen rows are only some of the data's.
# A model or a survey design brings `roles` of its own.

source_of <- function(model, data, subset, caller) {
  if (inherits(model, "svyglm")) {
    return(survey_fit_source(model, data, subset))
  }
  if (inherits(model, "lm")) {
    return(check_fitted_data(fitted_source(model, data, subset), model, data))
  }
  if (is_survey(data)) {
    check_survey(data)
    return(adopt_survey(formula_source(model, data$variables, subset, caller), data))
  }
  if (is.object(data) && !is.data.frame(data) && !any(all.vars(model) %in% names(as_data(data)))) {
    refuse_data(data)
  }
  formula_source(model, data, subset, caller)
}

refuse_data <- function(data) {
  refuse("DataError", "The data is a ", class(data)[1], ". Pass a data frame.")
}

as_data <- function(data) {
  if (is.matrix(data)) {
    data <- as.data.frame(data)
  }
  if (!is.null(data) && !is.list(data) && !is.environment(data)) {
    refuse_data(data)
  }
  if (is.list(data) && any(vapply(data, inherits, NA, "haven_labelled_spss"))) {
    data <- structure(lapply(data, settle_missing), row.names = attr(data, "row.names"))
  }
  data
}

require_column <- function(name, source, option = NULL) {
  columns <- as.character(names(source$data))
  if (length(columns) == 0) {
    refuse("FormulaError", "There is no variable '", name, "'. Pass the data that has it as data.")
  }
  if (sum(columns == name, na.rm = TRUE) != 1) {
    ask_python("require_column", columns = columns, name = name, option = option)
  }
}

refuse_length <- function(values, text, n) {
  refuse(
    "DataError",
    "'", text, "' has ", NROW(values), " values and the data has ", n, " rows. ",
    "Give every input the same rows; missing values are handled for you."
  )
}

formula_source <- function(formula, data, subset, caller) {
  source <- new.env()
  source$formula <- unclass(formula)
  source$opening <- source$formula[[3]]
  source$data <- as_data(data)
  source$columns <- names(source$data)
  source$env <- if (is.null(environment(formula))) caller else environment(formula)
  source$dropped <- 0
  source$labelled <- TRUE
  source$at_hand <- TRUE
  source$index <- if (inherits(data, "pdata.frame")) attr(data, "index")
  stack <- attr(data, "stack", exact = TRUE)
  source$notes <- stack$notes
  source$hidden <- stack$hidden # from the dot
  source$n <- 2 # enough to tell a constant, until the outcome is known
  source$n <- if (is.data.frame(data)) nrow(data) else NROW(evaluate(source$formula[[2]], source))
  source$own <- function(x) if (identical(NROW(x), stack$n)) take_rows(x, stack$rows) else x
  source$rows <- subset_rows(source$own(argument_value(subset, source)), source$n, data)
  source$partial <- !is.null(source$rows)
  source$align <- function(values, text) {
    values <- source$own(values)
    if (NROW(values) != source$n) refuse_length(values, text, source$n)
    take_rows(values, source$rows)
  }
  source$variable <- function(expr) {
    for (read in reads_of(expr, source)) {
      if (is_flag(read, source)) require_column(text_of(read), source)
    }
    source$align(evaluate(expr, source), text_of(expr))
  }
  source
}

subset_rows <- function(subset, n, data) {
  if (is.null(subset)) {
    return(NULL)
  }
  rows <- if (is.character(subset)) {
    match(subset, row.names(data), nomatch = n + 1)
  } else if (is.numeric(subset) || (is.logical(subset) && length(subset) == n)) {
    subset
  }
  if (is.null(rows) || any(rows > n, na.rm = TRUE)) {
    refuse(
      "OptionError",
      "subset must be TRUE or FALSE for each of the ", n, " rows, or give their numbers or names."
    )
  }
  seq_len(n)[rows]
}

fitted_source <- function(fit, data, subset) {
  check_fitted(fit, subset)
  frame <- fit$model
  source <- new.env()
  source$formula <- unclass(stats::formula(fit$terms))
  source$env <- environment(fit$terms)
  source$opening <- written_formula(fit, source)[[3]]
  source$n <- nrow(frame)
  source$dropped <- length(fit$na.action)
  source$labelled <- FALSE # the model took labelled columns as numbers
  source$at_hand <- !is.call(fit$call$data)
  source$own <- identity
  source$partial <- !is.null(fit$call$subset) || source$dropped > 0
  weights <- stats::model.weights(frame)
  if (!is.null(weights)) {
    text <- if (is.language(fit$call$weights)) text_of(fit$call$weights) else "weights"
    source$roles <- list(weights = list(text = text, values = weights))
    source$kind <- "fitted model"
    source$settled <- "weights"
  }
  # Fetched only if something outside the model's frame is needed: it may mean reading a file.
  delayedAssign("data", as_data(fitted_data(fit, data, source)), assign.env = source)
  delayedAssign("columns", union(names(source$data), names(frame)), assign.env = source)
  source$align <- function(values, text) {
    if (is.null(source$data) && is.null(fit$call$subset) && NROW(values) == source$n) {
      return(values)
    }
    rows <- fitted_rows(fit, source)
    if (NROW(values) == attr(rows, "n")) {
      return(take_rows(values, rows))
    }
    if (NROW(values) != source$n) refuse_length(values, text, attr(rows, "n"))
    values
  }
  known <- vapply(as.list(attr(fit$terms, "variables"))[-1], text_of, "")
  source$variable <- function(expr) {
    place <- match(text_of(expr), known)
    if (!is.na(place)) check_fitted_lags(expr, source)
    if (is.na(place)) source$align(evaluate(expr, source), text_of(expr)) else frame[[place]]
  }
  source
}

# Data beside a model only lends it further columns, so it must hold the model's rows.
check_fitted_data <- function(source, fit, data) {
  if (is_survey(data)) {
    refuse(
      "OptionError",
      "The model was not fitted to this survey design. Give its formula with the design as data, ",
      "or a fitted svyglm."
    )
  }
  if (!is.null(data)) {
    others <- attr(fitted_rows(fit, source), "n") - source$n - source$dropped
    if (others > 0 && is.null(fit$call$subset)) {
      source$notes <- paste0(
        "The test has the model's rows, not the ", others, " others in data. ",
        "To use them all, give the formula in place of the model."
      )
      warning(warningCondition(source$notes, class = "krcd_warning"))
    }
  }
  source
}

check_fitted <- function(fit, subset) {
  if (!class(fit)[1] %in% c("lm", "glm", "aov", "negbin", "svyglm")) {
    refuse(
      "OptionError",
      "A fitted ", class(fit)[1], " may hold clusters or a design that the test would miss. ",
      "Give its formula and data, with groups and weights where they apply."
    )
  }
  if (is.null(fit[["model"]])) {
    refuse("OptionError", "The model kept no rows. Fit it with model = TRUE, or give its formula.")
  }
  if (!is.null(stats::model.offset(fit$model))) {
    refuse_offset()
  }
  if (!is.null(subset$expr)) {
    refuse("OptionError", "A fitted model has its own rows. Give subset to lm() or glm().")
  }
}

# The terms have lost a leading ".", which leaves the treatment unsaid.
written_formula <- function(fit, source) {
  written <- fit$call$formula
  if (is.name(written)) {
    written <- get0(as.character(written), source$env)
  }
  if (calls(written, "~") && length(written) == 3) written else source$formula
}

fitted_data <- function(fit, data, source) {
  if (!is.null(data)) {
    return(data)
  }
  if (is.list(fit[["data"]])) {
    return(fit[["data"]])
  }
  found <- tryCatch(eval(fit$call$data, source$env), error = function(error) NULL)
  if (is.list(found) || is.environment(found)) found
}

# The model's rows within its data, once that is seen to be the data it was fitted to.
fitted_rows <- function(fit, source) {
  frame <- fit$model
  outcome <- peek(source$formula[[2]], source)
  names <- attr(source$data, "row.names")
  if (is.null(names)) {
    names <- if (is.null(names(outcome))) seq_len(NROW(outcome)) else names(outcome)
  }
  rows <- match(attr(frame, "row.names"), names)
  same <- function(place) {
    expr <- attr(fit$terms, "variables")[[place + 1]]
    bare <- function(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
    (place > 1 && !is.name(expr)) ||
      identical(bare(take_rows(peek(expr, source), rows)), bare(frame[[place]]))
  }
  places <- seq_len(length(attr(fit$terms, "variables")) - 1)
  if (anyNA(rows) || !all(vapply(places, same, NA))) {
    refuse(
      "DataError",
      "The data that the model was fitted to has changed or cannot be found, so its other ",
      "columns cannot be matched to the model's rows. Pass that data as data, fit the model ",
      "again, or give its formula."
    )
  }
  structure(rows, n = length(names))
}
