# Models with instruments. ivreg() of AER or of the ivreg package keeps a frame, as lm() does.

ivreg_source <- function(fit, data) {
  parts <- fit$terms
  fit$terms <- parts$full
  fit$contrasts <- fit$contrasts$regressors
  attr(fit$terms, "intercept") <- attr(parts$regressors, "intercept")
  exogenous <- if (is.null(parts$instruments)) parts$regressors else parts$instruments
  sides <- two_stages(parts$regressors, exogenous)
  fit$model[["(offset)"]] <- NULL
  source <- fitted_source(fit, data)
  source$formula[[3]] <- sides$right
  if (!is.null(sides$stage)) {
    source$opening <- sides$right
  }
  if (any(fit[["offset"]] != 0)) {
    lend_offset(source, fit$offset, NULL)
  }
  lend_instruments(source, sides$stage)
  source
}

# From the terms of the regressors and of all that is exogenous: the `right` side with what is
# instrumented first, and the first `stage`, as t1 + t2 ~ z1 + z2.
two_stages <- function(regressors, exogenous) {
  terms_of <- function(x) {
    labels <- attr(x, "term.labels")
    # a:b is b:a.
    key <- function(label) toString(sort(names(which(attr(x, "factors")[, label] > 0))))
    stats::setNames(lapply(labels, str2lang), vapply(labels, key, ""))
  }
  own <- terms_of(regressors)
  outside <- terms_of(exogenous)
  endogenous <- !names(own) %in% names(outside)
  instruments <- outside[!names(outside) %in% names(own)]
  if (any(endogenous) && length(instruments) == 0) {
    refuse("FormulaError", "The model has no instrument. Add one after its |, and fit it again.")
  }
  list(
    right = summed(own[order(!endogenous)]),
    stage = if (any(endogenous)) call("~", summed(own[endogenous]), summed(instruments))
  )
}

# The user's instruments replace those of one regressor, and join those of several.
lend_instruments <- function(source, stage) {
  if (is.null(stage)) {
    return()
  }
  source$model$estimator <- "2SLS"
  if (length(summands(stage[[2]])) > 1) {
    source$first_stage <- stage
  } else {
    source$terms$instruments <- list(value = function() eval(stage[-2]))
    source$model$endogenous <- text_of(stage[[2]])
  }
}
