# A model of the fixest package as a source. It keeps no rows, but knows which of its data it used.

from_fixest <- function(name) getExportedValue("fixest", name)

fixest_source <- function(fit, data) {
  kind <- fit$method
  if (isTRUE(fit[["lean"]]) || !kind %in% c("feols", "fepois", "feglm")) {
    not_taken(kind, "only feols, fepois and feglm can, and only without lean = TRUE")
  }
  if (is.null(data)) {
    data <- tryCatch(from_fixest("fixest_data")(fit), error = function(error) NULL)
  }
  if (NROW(data) != fit$nobs_origin) {
    refuse_changed_data()
  }
  data <- as_data(data)
  formula <- fixest_formula(fit)
  environment(formula) <- list2env(fixest_functions(fit, data), parent = fit$call_env)
  source <- fixest_rows(fit, formula, data)
  source$labelled <- FALSE
  source$dropped <- length(fit$obs_selection$obsRemoved)
  intercept <- "(Intercept)" %in% names(stats::coef(fit)) || length(fit$fixef_vars) > 0
  source$model <- model_record(fit, kind, intercept)
  respell_columns(fit, source)
  lend_instruments(source, unclass(fit$fml_all$iv))
  offset <- summed(split_offsets(fit$fml_all$linear[[3]])$found)
  lend_offset(source, fit[["offset"]], if (is.null(offset)) one_sided(fit$call$offset) else offset)
  lend_role(source, "weights", fit[["weights"]], one_sided(fit$call$weights))
  lend_fixest_errors(fit, source)
  if (source$model$family == "binomial") {
    lend_event(source)
  }
  source
}

# fixest keeps the numbers of its rows. If the data was sorted since, its row names may hold them.
fixest_rows <- function(fit, formula, data) {
  used <- from_fixest("obs")(fit)
  for (rows in unique(list(used, match(used, attr(data, "row.names"))))) {
    source <- formula_source(formula, as.data.frame(data), list(value = function() rows), NULL)
    if (!anyNA(rows) && gives_fitted_values(fit, source, data)) {
      return(source)
    }
  }
  refuse_changed_data()
}

# Whether these rows have the model's outcome, fixed effects and linear predictor.
gives_fitted_values <- function(fit, source, data) {
  close <- function(a, b) isTRUE(max(abs(a - b)) <= 1e-6 * max(abs(b), stats::sd(b)))
  residuals <- if (is.null(fit$fml_all$iv)) fit$residuals else fit$iv_residuals
  outcome <- source$variable(source$formula[[2]])
  same_levels <- function(name) {
    pairs <- unique(cbind(crossed_codes(str2lang(name), source), c(fit$fixef_id[[name]])))
    !anyDuplicated(pairs[, 1]) && !anyDuplicated(pairs[, 2])
  }
  same <- close(as.double(outcome), fit$fitted.values + residuals) &&
    all(vapply(names(fit$fixef_id), same_levels, NA))
  if (!same || !is.null(fit$fml_all$iv)) { # two-stage estimates are checked when they are made
    return(same)
  }
  columns <- try(stats::model.matrix(fit, data = data, na.rm = FALSE), silent = TRUE)
  if (!is.matrix(columns)) { # a column that is gone is named when it is read
    return(TRUE)
  }
  own <- columns[source$rows, names(fit$coefficients), drop = FALSE] %*% fit$coefficients
  predictor <- if (fit$method == "feols") fit$fitted.values else fit$linear.predictors
  close(Reduce(`+`, c(list(own), fit[intersect(c("sumFE", "offset"), names(fit))])), predictor)
}

# The levels of a grouping such as firm^year, as numbers.
crossed_codes <- function(expr, source) {
  parts <- function(x) if (calls(x, "^")) c(parts(x[[2]]), parts(x[[3]])) else list(x)
  codes <- lapply(lapply(parts(expr), source$variable), function(x) match(x, unique(x)))
  keys <- do.call(paste, codes)
  match(keys, unique(keys))
}

# What only fixest can evaluate. Its lags, leads and differences work inside its own calls alone.
fixest_functions <- function(fit, data) {
  step <- c(fit[["panel.time.step"]], eval(fit[["panel.info"]]$time.step, fit$call_env))[1]
  lagged <- function(x, k = 1, fill = NA) {
    panel <- stats::setNames(data.frame(x, as.data.frame(data)[fit$panel.id]), c("x", "id", "time"))
    from_fixest("lag_fml")(
      x ~ id + time, k, panel,
      time.step = step, fill = fill, duplicate.method = fit$panel.duplicate.method
    )
  }
  own <- list(
    i = from_fixest("i"), l = lagged,
    f = function(x, k = 1, fill = NA) lagged(x, -k, fill),
    d = function(x, k = 1, fill = NA) x - lagged(x, k, fill)
  )
  called <- function(expr) {
    if (is.call(expr)) c(text_of(expr[[1]]), unlist(lapply(as.list(unclass(expr))[-1], called)))
  }
  own[intersect(names(own), unlist(lapply(fit$fml_all, called)))]
}

one_sided <- function(expr) if (calls(expr, "~")) expr[[length(expr)]] else expr

# What is instrumented is the treatment, and comes first.
fixest_formula <- function(fit) {
  parts <- fit$fml_all
  right <- as_factors(split_offsets(parts$linear[[3]])$rest)
  if (!is.null(parts$iv)) {
    right <- summed(c(parts$iv[[2]], summands(right)))
  }
  if (!is.null(parts$fixef)) {
    right <- call("|", right, parts$fixef[[2]])
  }
  eval(call("~", parts$linear[[2]], right))
}

# i(f) and i(f, ref = r) are factors. Any other i() is left to fixest, as a matrix.
as_factors <- function(expr) {
  if (calls(expr, c(operators, "("))) {
    return(as.call(c(expr[[1]], lapply(as.list(expr)[-1], as_factors))))
  }
  if (!calls(expr, "i")) {
    return(expr)
  }
  reference <- expr[["ref"]]
  if (length(expr) == 2) {
    call("factor", expr[[2]])
  } else if (length(expr) == 3 && is.atomic(reference) && length(reference) == 1) {
    call("relevel", call("factor", expr[[2]]), as.character(reference))
  } else {
    expr
  }
}

# The coefficients under lm()'s names for them.
respell_columns <- function(fit, source) {
  labels <- names(source$model$coefficients)
  for (term in summands(fit$fml_all$linear[[3]])) {
    if (calls(term, "i") && !calls(as_factors(term), "i")) {
      start <- paste0(text_of(term[[2]]), "::")
      own <- startsWith(labels, start)
      labels[own] <- paste0(text_of(as_factors(term)), substring(labels[own], nchar(start) + 1))
    }
  }
  if (!is.null(fit$fml_all$iv)) {
    labels <- sub("^fit_", "", labels)
  }
  names(source$model$coefficients) <- labels
}

# The errors are those that the model prints, which may come from a default of the session.
lend_fixest_errors <- function(fit, source) {
  covariance <- tryCatch(suppressWarnings(stats::vcov(fit, attr = TRUE)), error = identity)
  name <- c(attr(covariance, "vcov_type"), attr(covariance, "type"), "own")[1]
  if (!startsWith(name, "Clustered")) {
    known <- c(IID = "nonrobust", "Heteroskedasticity-robust" = "HC1")
    source$model$cov_type <- if (name %in% names(known)) known[[name]] else sub(" [(].*", "", name)
    return()
  }
  ways <- fixest_clusters(fit$summary_flags$vcov, name)
  source$model$cov_type <- if (length(ways) > 2) "multiway" else "cluster"
  for (place in seq_along(ways)[length(ways) <= 2]) {
    way <- ways[[place]]
    values <- if (calls(way, "^")) {
      crossed_codes(way, source)
    } else if (is.language(way)) {
      source$variable(way)
    } else if (length(way) == fit$nobs) {
      way
    } else {
      way[from_fixest("obs")(fit)]
    }
    lend_role(source, c("groups", "second_groups")[place], values, way)
  }
}

# Clusters are asked for as values or in a formula. Those that fixest chose are in the errors' name.
fixest_clusters <- function(asked, name) {
  if (is.list(asked) && !is.null(asked$vcov_vars)) {
    return(asked$vcov_vars)
  }
  asked <- if (is.list(asked)) asked$vcov else asked
  ways <- if (inherits(asked, "formula")) summands(asked[[length(asked)]])
  if (is.null(ways) || text_of(ways[[1]]) %in% c("cluster", "twoway", "threeway", "fourway")) {
    ways <- lapply(strsplit(sub("^[^(]*[(](.*)[)]$", "\\1", name), " & ")[[1]], str2lang)
  }
  ways
}
