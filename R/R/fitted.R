# A fitted model as a source: its own rows and columns, and its data for any others.

is_fitted <- function(x) inherits(x, c("lm", "coxph", "fixest", "ivreg", "plm"))

# Python has the words: see krcd/data/fitted/advice.py.
not_taken <- function(kind, cause, way_out = "", without = "") {
  ask_python("not_taken", words = c(kind, cause, way_out, without))
}

taken_models <- c(
  "lm", "glm", "coxph", "clogit", "svyglm", "svycoxph", "ivreg", "plm", "feols", "fepois", "feglm"
)

by_formula <- "give its formula and data in its place, with any family, weights and clusters."

refuse_model <- function(fit) {
  cause <- paste("only", toString(taken_models), "can")
  not_taken(class(fit)[1], cause, without = "own likelihood or estimator")
}

# `arguments` are those of the user's call.
model_source <- function(fit, data, arguments) {
  is_given <- function(x) !is.null(x) && (!is.null(x$expr) || !is.null(x$value()))
  if (!is.null(arguments$subset$expr)) {
    refuse("OptionError", "A fitted model has its own rows. Give subset when you fit it.")
  }
  instrumented <- is_given(arguments$instruments)
  panel_test <- is_given(arguments$panel_test) && !instrumented
  source <- if (is_fitted(data)) {
    pair_source(list(fit, data), panel_test)
  } else {
    one_model_source(fit, data, panel_test)
  }
  if (instrumented && source$model$estimator == "2SLS") {
    differs(source, "other_instruments")
  }
  source
}

one_model_source <- function(fit, data, panel_test) {
  kind <- class(fit)[1]
  if (!is.null(fit[["survey.design"]])) {
    check_survey(fit$survey.design)
  }
  # A subclass may hold clusters, a design or a penalty that would be missed.
  if (!kind %in% c(taken_models, "aov", "negbin", "coxphms", "fixest")) {
    refuse_model(fit)
  }
  if (kind %in% c("svyglm", "svycoxph")) {
    return(survey_fit_source(fit, data))
  }
  if (is_survey(data)) {
    refuse(
      "OptionError",
      "The model was not fitted to this survey design. Give its formula with the design as data, ",
      "or a fitted svyglm."
    )
  }
  if (kind == "fixest") {
    return(fixest_source(fit, data))
  }
  if (kind == "plm") {
    return(plm_source(fit, data, panel_test))
  }
  if (inherits(fit, "coxph")) {
    fit$model <- cox_frame(fit, data)
  }
  source <- if (kind == "ivreg") ivreg_source(fit, data) else fitted_source(fit, data)
  if (kind == "ivreg") {
    fit$terms <- fit$terms$full
  }
  # Data beside a model only lends it further columns, so it must hold the model's rows.
  others <- if (!is.null(data)) attr(fitted_rows(fit, source), "n") - source$n - source$dropped
  if (isTRUE(others > 0) && is.null(fit$call$subset)) {
    source$notes <- paste0(
      "The test has the model's rows, not the ", others, " others in data. ",
      "To use them all, ", by_formula
    )
    warning(warningCondition(source$notes, class = "krcd_warning"))
  }
  source
}

fitted_source <- function(fit, data) {
  frame <- fit[["model"]]
  if (is.null(frame)) {
    refuse("OptionError", "The model kept no rows. Fit it with model = TRUE, or ", by_formula)
  }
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
  source$variable <- function(expr) source$align(evaluate(expr, source), text_of(expr))
  source$held <- list()
  for (place in seq_len(length(attr(fit$terms, "variables")) - 1)) {
    expr <- attr(fit$terms, "variables")[[place + 1]]
    source$fitted_terms <- c(source$fitted_terms, text_of(expr))
    levels <- if (is.character(frame[[place]])) fit$xlevels[[names(frame)[place]]]
    values <- if (is.null(levels)) frame[[place]] else factor(frame[[place]], levels)
    source$held[[text_of(if (calls(expr, "offset")) expr[[2]] else expr)]] <- values
  }
  lend(fit, source)
  source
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
  outcome <- peek(fit$terms[[2]], source)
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
    refuse_changed_data()
  }
  structure(rows, n = length(names))
}

refuse_changed_data <- function() {
  refuse(
    "DataError",
    "The data that the model was fitted to has changed or cannot be found, so its columns cannot ",
    "be matched to the model's rows. Pass that data as data, fit the model again, or ",
    by_formula
  )
}

# coxph() keeps no frame unless asked, so it is built again, and must give the model's own times.
cox_frame <- function(fit, data) {
  for (term in Filter(function(x) calls(x, "tt"), as.list(attr(fit$terms, "variables")))) {
    not_built("time_transform", text_of(term))
  }
  if (inherits(fit, "coxphms")) {
    check_causes(fit)
  }
  loadNamespace("survival")
  surveyed <- inherits(fit, "svycoxph")
  for (candidate in c(list(fit$call$data), if (!is.null(data)) list(data))) {
    fit$call$data <- candidate
    frame <- tryCatch(
      if (surveyed) stats::model.frame(fit$terms, data) else stats::model.frame(fit),
      error = function(error) NULL
    )
    times <- if (is.null(fit[["y"]])) frame[[1]] else fit$y
    if (NROW(frame) == fit$n && isTRUE(all.equal(c(unclass(frame[[1]])), c(unclass(times))))) {
      return(frame)
    }
  }
  refuse_changed_data()
}
