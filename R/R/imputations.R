# Multiple imputations, as the completed data sets.

# NULL for data that is not imputed.
completed_sets <- function(data) {
  if (inherits(data, "mids")) {
    return(unname(unclass(getExportedValue("mice", "complete")(data, "all"))))
  }
  if (inherits(data, c("imputationList", "svyimputationList", "amelia"))) {
    data <- data[[if (inherits(data, "svyimputationList")) "designs" else "imputations"]]
  }
  is_set <- function(x) is.data.frame(x) || is_survey(x)
  if (is.list(data) && !is_set(data) && length(data) > 0 && all(vapply(data, is_set, NA))) {
    unname(unclass(data))
  }
}

# The models that were fitted to each imputation, by with() or in a list. Otherwise NULL.
imputed_fits <- function(model) {
  fits <- if (inherits(model, "mira")) model$analyses else if (!is.object(model)) model
  if (!is.list(fits) || length(fits) == 0 || !all(vapply(fits, is_fitted, NA))) {
    return(NULL)
  }
  written <- unique(vapply(fits, function(fit) text_of(stats::formula(fit)), ""))
  if (length(written) > 1) {
    refuse(
      "OptionError",
      "A list of models is one model fitted to each imputation, and these differ: ", written[1],
      " and ", written[2], ". To test each, call lapply(models, krcd_test)."
    )
  }
  unname(c(fits))
}

# The data sets in a stacked frame. Each remembers its rows, for vectors as long as the stack.
unstacked_sets <- function(data, argument, caller) {
  if (!is.data.frame(data)) {
    return(if (!is.null(argument_value(argument, list()))) {
      refuse("OptionError", "imputation names a column of a stacked data frame. Leave it out here.")
    })
  }
  source <- formula_source(NULL, data, NULL, caller)
  column <- role_columns("imputation", argument, source)
  if (length(column) == 0) {
    return(NULL)
  }
  if (length(column) > 1) {
    refuse("OptionError", "imputation takes one column, and got ", length(column), ".")
  }
  name <- column[[1]]$text
  numbers <- column[[1]]$values
  if (anyNA(numbers)) {
    refuse("DataError", "'", name, "' is missing on some rows. Give every row its imputation.")
  }
  rows <- split(seq_len(nrow(data)), as.vector(unclass(numbers)))
  take <- function(own) lapply(unclass(data), take_rows, own)
  gaps <- function(own) sum(vapply(take(own), function(x) sum(is.na(x)), 1))
  first <- as.character(as.vector(numbers)[rows[[1]][1]])
  # As mice, Stata and SPSS stack them, 0 is the data before imputation.
  zero <- grepl("^(0$|original)", first, ignore.case = TRUE) && length(rows) > 1
  notes <- NULL
  if (zero && gaps(rows[[1]]) > gaps(rows[[2]])) {
    notes <- paste("The rows with", name, "=", first, "are the original data, and are left out.")
    rows <- rows[-1]
  }
  hidden <- c(column[[1]]$reads, ".id", "_mi_id", "_mi_miss", "_mi")
  lapply(unname(rows), function(own) {
    structure(
      take(own),
      class = "data.frame", row.names = attr(data, "row.names")[own],
      stack = list(rows = own, n = nrow(data), notes = notes, hidden = hidden)
    )
  })
}

# Columns that may number imputations, on the chosen rows. Python judges them.
imputation_counters <- function(source) {
  names <- if (source$at_hand) grep("imp|mult|_mi_m|_mj", source$columns, TRUE, value = TRUE)
  columns <- lapply(stats::setNames(nm = names), function(name) {
    tryCatch(describe_column(source$align(source$data[[name]], name)), error = function(error) NULL)
  })
  Filter(function(column) !is.null(column) && !column$kind %in% c("unusable", "matrix"), columns)
}
