# What each kind of fitted model lends beside its rows, and its coefficients as a check on ours.
#
# A model is respelt as the formula that says the same, with its own columns `held` by the source.
# `source$model` is the record that krcd/data/r/models.py reads.

lend <- function(fit, source) {
  kind <- sub("coxphms", "coxph", class(fit)[1])
  source$model <- model_record(fit, kind, attr(fit$terms, "intercept") == 1)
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
  robust <- !is.null(fit[["naive.var"]])
  way <- intersect(c("(cluster)", if (robust) "(id)"), names(fit$model))[1]
  clustered <- !is.na(way) && (way == "(cluster)" || anyDuplicated(fit$model[[way]]) > 0)
  if (clustered) {
    lend_role(source, "groups", fit$model[[way]], fit$call[[gsub("[()]", "", way)]])
  }
  if (robust) {
    source$model$cov_type <- if (clustered) "cluster" else "HC0"
  }
  if (inherits(fit, "clogit")) lend_sets(fit, source) else lend_times(fit, source)
}

lend_times <- function(fit, source) {
  tied <- getExportedValue("survival", "aeqSurv")(fit$model[[1]])
  if (!isFALSE(fit[["timefix"]])) {
    source$held[[text_of(source$formula[[2]])]] <- tied
  } else if (any(unclass(tied) != unclass(fit$model[[1]]))) {
    differs(source, "untied_times")
  }
  times <- unclass(tied)
  ended <- times[times[, ncol(times)] > 0, ncol(times) - 1]
  if (fit$method != "efron" && anyDuplicated(ended) > 0) {
    differs(source, if (fit$method == "exact") "exact_ties" else "breslow")
  }
  if (inherits(fit, "coxphms")) {
    source$causes <- lapply(seq_len(ncol(fit$cmap)), function(cause) {
      own <- fit$cmap[, cause]
      coefficients <- stats::setNames(fit$coefficients[own], rownames(fit$cmap))
      list(coefficients = coefficients, covariance = fit$var[own, own, drop = FALSE])
    })
    names(source$causes) <- fit$states[as.integer(sub(".*:", "", colnames(fit$cmap)))]
  }
}

# Of multi-state models, only that of competing risks, with every coefficient free in each cause.
check_causes <- function(fit) {
  if (!all(startsWith(colnames(fit$cmap), "1:"))) {
    way_out <- "Keep the rows that are at risk in one state, and name the next as event"
    not_taken("coxph", "it has moves from several states", way_out, "other moves")
  }
  if (!inherits(fit$formula, "formula") || any(fit$cmap == 0) || anyDuplicated(c(fit$cmap)) > 0) {
    way_out <- "Write Surv(time, cause) with the covariates of one cause, and name that as event"
    not_taken("coxph", "its causes do not share one formula", way_out, "ties between its causes")
  }
}

lend_sets <- function(fit, source) {
  events <- unclass(fit$model[[1]])[, 2] == 1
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
    partner = if (!is.null(source$partner)) described(source$partner),
    causes = lapply(source$causes, function(own) described(replace(model, names(own), own)))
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
