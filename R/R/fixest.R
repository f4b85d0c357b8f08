# A model of the fixest package as a source. It keeps no rows, but knows which of its data it used.

fixest_source <- function(fit, data) {
  kind <- fit$method
  if (isTRUE(fit[["lean"]]) || !kind %in% c("feols", "fepois", "feglm")) {
    not_taken(kind, "only feols, fepois and feglm can, and only without lean = TRUE")
  }
  exported <- function(name) getExportedValue("fixest", name)
  if (is.null(data)) {
    data <- tryCatch(exported("fixest_data")(fit), error = function(error) NULL)
  }
  if (NROW(data) != fit$nobs_origin) {
    refuse_changed_data()
  }
  formula <- fixest_formula(fit)
  environment(formula) <- list2env(list(i = exported("i")), parent = fit$call_env)
  rows <- list(value = function() exported("obs")(fit))
  source <- formula_source(formula, as.data.frame(data), rows, NULL)
  source$labelled <- FALSE
  source$dropped <- length(fit$obs_selection$obsRemoved)
  intercept <- "(Intercept)" %in% names(stats::coef(fit)) || length(fit$fixef_vars) > 0
  source$model <- model_record(fit, kind, intercept)
  respell_columns(fit, source)
  if (!is.null(fit$fml_all$iv)) {
    source$terms$instruments <- list(value = function() fit$fml_all$iv[-2])
    source$model$endogenous <- text_of(fit$fml_all$iv[[2]])
    differs(source, "instruments")
  }
  if (!is.null(fit$call$offset)) {
    lend_offset(source, fit$offset, one_sided(fit$call$offset))
  }
  lend_role(source, "weights", fit[["weights"]], one_sided(fit$call$weights))
  lend_fixest_errors(fit, source)
  if (source$model$family == "binomial") {
    lend_event(source)
  }
  source
}

one_sided <- function(expr) if (calls(expr, "~")) expr[[length(expr)]] else expr

# What is instrumented is the treatment, and comes first.
fixest_formula <- function(fit) {
  parts <- fit$fml_all
  right <- as_factors(parts$linear[[3]])
  if (!is.null(parts$iv)) {
    if (length(summands(parts$iv[[2]])) > 1) {
      not_taken(fit$method, "it instruments more than one variable")
    }
    right <- Reduce(function(a, b) call("+", a, b), summands(right), parts$iv[[2]])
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

# The coefficients under lm()'s names for them, and the lags that only fixest can take.
respell_columns <- function(fit, source) {
  labels <- names(source$model$coefficients)
  for (term in summands(fit$fml_all$linear[[3]])) {
    if (calls(term, "i") && !calls(as_factors(term), "i")) {
      start <- paste0(text_of(term[[2]]), "::")
      own <- startsWith(labels, start)
      labels[own] <- paste0(text_of(as_factors(term)), substring(labels[own], nchar(start) + 1))
    } else if (calls(term, c("l", "f", "d")) && text_of(term) %in% labels) {
      source$held[[text_of(term)]] <- stats::model.matrix(fit)[, text_of(term)]
    }
  }
  if (!is.null(fit$fml_all$iv)) {
    labels <- sub("^fit_", "", labels)
  }
  names(source$model$coefficients) <- labels
  if (length(source$model$std_errs) == length(labels)) {
    names(source$model$std_errs) <- labels
  }
}

# The errors that were asked for are a name, a formula with or without a name, or a request.
lend_fixest_errors <- function(fit, source) {
  asked <- fit$summary_flags$vcov
  if (is.null(asked)) {
    return()
  }
  ways <- if (is.list(asked)) asked$vcov_vars
  name <- if (is.list(asked)) asked$vcov else asked
  if (inherits(name, "formula")) {
    ways <- summands(name[[length(name)]])
    name <- if (length(name) == 3) all.names(name[[2]])[1] else "cluster"
    if (length(ways) == 1 && tolower(text_of(ways[[1]])) %in% c("iid", "hetero", "cluster")) {
      name <- text_of(ways[[1]])
      ways <- NULL
    }
  }
  name <- if (is.character(name)) name else "own"
  count <- match(tolower(name), c("cluster", "twoway"))
  if (is.null(ways) && !is.na(count)) {
    ways <- lapply(utils::head(unique(c(fit$panel.id, fit$fixef_vars)), count), str2lang)
  }
  if (is.na(count) || length(ways) > 2) {
    if (!tolower(name) %in% c("iid", "normal", "standard")) {
      sandwich <- grepl("^(hetero|white|hc[0-3])$", tolower(name))
      name <- if (is.na(count)) name else "multiway"
      source$model$errors <- list(name = name, sandwich = sandwich)
    }
    return()
  }
  for (place in seq_along(ways)) {
    way <- ways[[place]]
    values <- if (is.language(way)) {
      crossed <- if (calls(way, "^")) lapply(all.vars(way), as.name) else list(way)
      as.integer(interaction(lapply(crossed, source$variable), drop = TRUE))
    } else if (length(way) == fit$nobs) {
      way
    } else {
      source$align(way, "cluster")
    }
    lend_role(source, c("groups", "second_groups")[place], values, way)
  }
}
