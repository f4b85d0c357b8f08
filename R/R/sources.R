# Where a formula's variables come from: the data, or a fitted model (see fitted.R).
#
# A source is an environment with the `formula`, the `data` and its `columns`, the formula's `env`,
# the count `n` of rows, the count already `dropped`, its `notes`, and three functions.
# `variable(expr)` gives a variable on the chosen rows, and `align(values, text)` puts any other
# vector on those rows. `own(values)` cuts a vector of stacked imputations to this one's rows.
# `partial` says whether the chosen rows are only some of the data's.
# A model or a survey design brings `roles` of its own. A model may bring `settings` and `terms`
# too, and columns that are `held` under the text of their expressions.

variable_of <- function(expr, source) {
  held <- source$held[[text_of(expr)]]
  if (is.null(held)) source$variable(expr) else held
}

source_of <- function(model, data, arguments, caller) {
  if (is_fitted(model)) {
    return(model_source(model, data, arguments))
  }
  subset <- arguments$subset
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
  source$held <- list()
  source$n <- if (is.data.frame(data)) {
    nrow(data)
  } else {
    NROW(evaluate(c(written_parts(source$formula[[2]]), source$formula[[2]])[[1]], source))
  }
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
