# What each kind of fitted model lends beside its rows, and its coefficients as a check on ours.
#
# A model is respelt as the formula that says the same, with its own columns `held` by the source.
# `source$model` is the record that krcd/data/r/models.py reads.

lend <- function(fit, source) {
  source$model <- model_record(fit, class(fit)[1], attr(fit$terms, "intercept") == 1)
  # An interaction makes each coefficient depend on how the other factor is coded.
  plain <- vapply(fit$contrasts, identical, NA, "contr.treatment")
  if (!all(plain) && any(attr(fit$terms, "order") > 1)) {
    differs(source, "coding")
  }
  lend_offset(source, fit$model[["(offset)"]], fit$call$offset)
  weights <- if (is.null(fit[["survey.design"]])) stats::model.weights(fit$model)
  lend_role(source, "weights", weights, fit$call$weights)
  if (inherits(fit, "coxph")) {
    lend_cox(fit, source)
  } else if (source$model$family %in% c("binomial", "poisson")) {
    lend_event(source)
    lend_counts(source)
  }
}

model_record <- function(fit, kind, intercept) {
  family <- if (inherits(fit, "coxph")) {
    list(family = "cox", link = "log")
  } else {
    read_family(if (is.null(fit[["family"]])) stats::gaussian() else fit$family)
  }
  covariance <- tryCatch(suppressWarnings(stats::vcov(fit)), error = function(error) NULL)
  coefficients <- stats::coef(fit)
  coefficients <- coefficients[!is.na(coefficients) | length(coefficients) == NROW(covariance)]
  ended <- c(fit[["converged"]], fit[["convStatus"]])
  c(family, list(
    kind = kind, coefficients = coefficients, contrasts = fit[["contrasts"]], estimator = "",
    covariance = if (NROW(covariance) == length(coefficients)) unclass(covariance),
    cov_type = if (isTRUE(family$quasi)) "dispersion" else "nonrobust",
    differences = c(character(), if (!intercept) "no_intercept", if (isFALSE(ended)) "unconverged")
  ))
}

summed <- function(terms) Reduce(function(a, b) call("+", a, b), terms)

differs <- function(source, cause) source$model$differences <- c(source$model$differences, cause)

lend_role <- function(source, role, values, written) {
  if (!is.null(values)) {
    text <- if (is.language(written)) text_of(written) else role
    source$roles[[role]] <- list(text = text, values = values)
  }
}

# A name for `values` in the formula, which no column of the model has.
hold <- function(source, values, text) {
  text <- utils::tail(make.unique(c(names(source$held), text)), 1)
  source$held[[text]] <- values
  as.name(text)
}

lend_offset <- function(source, values, written) {
  if (!is.null(values)) {
    inside <- if (is.language(written)) written else hold(source, values, "offset")
    source$held[[text_of(inside)]] <- values
    sides <- split_effects(source$formula[[3]])
    right <- call("+", sides$right, call("offset", inside))
    source$formula[[3]] <- if (is.null(sides$effects)) right else call("|", right, sides$effects)
  }
}

# In a binomial model every level of a factor but the first is the event.
lend_event <- function(source) {
  outcome <- variable_of(source$formula[[2]], source)
  if (is.factor(outcome) && nlevels(outcome) == 2) {
    source$settings$event <- levels(outcome)[2]
  } else if (is.factor(outcome)) {
    source$formula[[2]] <- call("!=", source$formula[[2]], levels(outcome)[1])
    source$held[[text_of(source$formula[[2]])]] <- unclass(outcome) > 1
  }
}

# glm() takes whole weights as numbers of people, or beside a proportion as numbers of trials.
# A quasi family estimates its dispersion, and is how sampling weights are given to glm().
lend_counts <- function(source) {
  is_whole <- function(x) all(abs(x - round(x)) < 1e-6)
  weights <- source$roles$weights
  if (is.null(weights) || !is_whole(weights$values)) {
    return()
  }
  expr <- source$formula[[2]]
  outcome <- as.double(unclass(variable_of(expr, source)))
  cases <- outcome * weights$values
  if (is_whole(outcome) && !source$model$quasi) {
    source$roles <- list(frequencies = replace(weights, "values", list(round(weights$values))))
  } else if (!is_whole(outcome) && source$model$family == "binomial" && is_whole(cases)) {
    source$formula[[2]] <- call(
      "cbind",
      hold(source, round(cases), if (calls(expr, "/")) text_of(expr[[2]]) else "successes"),
      hold(source, round(weights$values - cases), "failures")
    )
    source$roles <- NULL
  }
}

lend_cox <- function(fit, source) {
  way <- intersect(c("(cluster)", if (!is.null(fit[["naive.var"]])) "(id)"), names(fit$model))[1]
  if (!is.na(way)) {
    lend_role(source, "groups", fit$model[[way]], fit$call[[gsub("[()]", "", way)]])
  }
  if (!is.null(fit[["naive.var"]])) {
    source$model$cov_type <- if (is.na(way)) "HC0" else "cluster"
  }
  times <- unclass(fit$model[[1]])
  events <- times[, ncol(times)] == 1
  if (!inherits(fit, "clogit")) {
    if (fit$method != "efron" && anyDuplicated(times[events, 1]) > 0) {
      differs(source, if (fit$method == "exact") "exact_ties" else "breslow")
    }
    return()
  }
  terms <- split_terms(source$formula[[3]], "strata")
  if (length(terms$found) == 0) {
    not_taken("clogit", "it has no strata() for its matched sets")
  }
  sets <- as.integer(interaction(source$held[vapply(terms$found, text_of, "")], drop = TRUE))
  name <- paste(unique(unlist(lapply(terms$found, all.vars))), collapse = "^")
  # clogit() writes its outcome as Surv(rep(1, n), case).
  source$formula[[2]] <- source$formula[[2]][[3]]
  source$held[[text_of(source$formula[[2]])]] <- as.double(events)
  source$formula[[3]] <- call("|", terms$rest, hold(source, sets, name))
  source$settings$case_control <- TRUE
  source$model[c("family", "link")] <- list("binomial", "logit")
  if (fit$method != "exact" && anyDuplicated(sets[events]) > 0) {
    differs(source, "approximate_sets")
    source$model$ties <- fit$method
  }
}

# The record for Python. The treatment is chosen there, so each variable has its `effects`.
describe_model <- function(source, variables, response, given) {
  model <- source$model
  same <- function(role) identical(given[[role]], source$roles[[role]])
  replaced <- !same("weights") || !same("frequencies")
  values <- lapply(response, function(expr) variables[[text_of(expr)]]$values)
  people <- if (is.null(values$failures)) 1 else values$outcome + values$failures
  if (!replaced) {
    people <- people * if (is.null(given$frequencies)) 1 else given$frequencies$values
    people <- people * if (is.null(given$weights)) 1 else given$weights$values != 0
  }
  described <- function(model) {
    effects <- lapply(variables, variable_effects, model)
    c(model[setdiff(names(model), c("coefficients", "covariance", "contrasts"))], list(
      replaced = replaced, reclustered = !same("groups") || !same("strata"), effects = effects
    ))
  }
  c(described(model), list(
    nobs = sum(rep_len(people, NROW(values$outcome))),
    partner = if (!is.null(source$partner)) described(source$partner)
  ))
}

# A number's slope, or a factor's `levels` with what each adds under the model's contrasts.
variable_effects <- function(variable, model) {
  x <- variable$values
  name <- if (is.name(variable$expr)) deparse(variable$expr, backtick = TRUE) else variable$text
  columns <- name
  coding <- diag(1)
  levels <- NULL
  if (is.factor(x) || is.character(x) || is.logical(x)) {
    levels <- levels(factor(x))
    columns <- paste0(name, levels)
    if (sum(startsWith(names(model$coefficients), name)) < max(1, length(levels) - 1)) {
      return(NULL)
    }
    coding <- diag(length(levels))
    if (!all(columns %in% names(model$coefficients)) && length(levels) > 1) {
      each <- list(x = factor(levels, levels, ordered = is.ordered(x)))
      own <- model$contrasts[[variable$text]]
      coding <- stats::model.matrix(~x, each, if (!is.null(own)) list(x = own))[, -1, drop = FALSE]
      columns <- paste0(name, substring(colnames(coding), 2))
    }
  } else if (!is.numeric(x)) {
    return(NULL)
  }
  if (all(columns %in% names(model$coefficients))) {
    own <- match(columns, names(model$coefficients))
    covariance <- if (!is.null(model$covariance)) model$covariance[own, own, drop = FALSE]
    list(
      levels = levels, values = c(coding %*% model$coefficients[own]),
      covariance = if (!is.null(covariance)) c(coding %*% covariance %*% t(coding))
    )
  }
}
