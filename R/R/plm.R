# A model of the plm package as a source. It keeps its columns, sorted by its index.

# For the `panel_test`, the units of fixed or random effects become the entity.
plm_source <- function(fit, data, panel_test) {
  method <- fit$args$model
  effect <- fit$args$effect
  if (!method %in% c("within", "pooling", "random") || effect == "nested") {
    not_taken(
      paste("plm", method), "only within, pooling and one level of random effects can",
      "For fixed effects write y ~ t + x | firm", "estimator, so the estimate may differ"
    )
  }
  index <- attr(fit$model, "index")
  units <- names(index)[switch(effect, individual = 1, time = 2, 1:2)]
  formula <- stats::formula(fit$formula)
  sides <- plm_sides(formula)
  panel_test <- panel_test && method != "pooling" && is.null(sides$stage)
  if (method == "random" && !panel_test) {
    ask_python("random_effects", words = c("plm random", units[1]))
  }
  effects <- lapply(if (method != "pooling") units, as.name)
  formula[[3]] <- if (panel_test) {
    summed(c(sides$right, lapply(effects[-1], function(unit) call("factor", unit))))
  } else if (length(effects) > 0) {
    call("|", sides$right, summed(effects))
  } else {
    sides$right
  }
  source <- plm_rows(fit, formula, data)
  source$model <- plm_record(fit, panel_test)
  lend_role(source, "weights", source$held[["(weights)"]], fit$call$weights)
  lend_instruments(source, sides$stage)
  if (panel_test) {
    lend_role(source, "entity", source$held[[units[1]]], effects[[1]])
  }
  source
}

plm_record <- function(fit, panel_test) {
  within <- fit$args$model == "within"
  intercept <- within || "(Intercept)" %in% names(stats::coef(fit))
  model <- model_record(fit, paste("plm", fit$args$model), intercept)
  if (within && !is.null(fit[["weights"]])) {
    model$differences <- c(model$differences, "unweighted_means")
  }
  if (panel_test) {
    model$estimator <- if (within) "Fixed effects" else "Random effects"
  }
  if (panel_test && !within) {
    variances <- fit$ercomp$sigma2
    model$variance_ratio <- variances[[2]] / variances[[1]]
    cause <- if (fit$args$effect == "twoways") "random_periods" else "variance_components"
    model$differences <- c(model$differences, cause)
  }
  model
}

# The regressors and any first stage. A dot among the instruments stands for the regressors.
plm_sides <- function(formula) {
  parts <- split_bars(formula[[3]])
  if (length(parts) == 1) {
    return(list(right = parts[[1]]))
  }
  if (length(parts) > 2) {
    not_taken("plm", "it has two sets of instruments", "Write them as y ~ x | t ~ z", "estimator")
  }
  regressors <- eval(call("~", parts[[1]]))
  instruments <- stats::update(regressors, call("~", parts[[2]]))
  two_stages(stats::terms(regressors), stats::terms(instruments))
}

split_bars <- function(expr) {
  if (calls(expr, "|")) c(split_bars(expr[[2]]), expr[[3]]) else list(expr)
}

# The model's own columns are held. Its data lends any others, on rows that are found by the index.
plm_rows <- function(fit, formula, data) {
  plain <- function(x) {
    x <- structure(x, index = NULL, names = NULL, class = setdiff(oldClass(x), "pseries"))
    if (is.factor(x) || !inherits(x, c("numeric", "integer", "logical", "character"))) x else c(x)
  }
  index <- attr(fit$model, "index")
  held <- lapply(unclass(fit$model), function(x) if (is.matrix(x)) x else plain(x))
  held <- c(held, index[setdiff(names(index), names(held))])
  for (unit in names(index)) {
    held[[text_of(call("factor", as.name(unit)))]] <- factor(index[[unit]])
  }
  given <- !is.null(data)
  data <- fitted_data(fit, data, list(env = environment(formula)))
  keys <- function(x) paste(x[[names(index)[1]]], x[[names(index)[2]]], sep = "\r")
  rows <- match(keys(index), keys(if (inherits(data, "pdata.frame")) attr(data, "index") else data))
  if (anyNA(rows) || !is.data.frame(data)) {
    if (given) refuse_changed_data()
    rows <- NULL
    data <- structure(held, class = "data.frame", row.names = seq_len(nrow(index)))
  }
  source <- formula_source(formula, data, list(value = function() rows), NULL)
  source$held <- held
  source$labelled <- FALSE
  source$at_hand <- !is.null(rows)
  source$dropped <- length(attr(fit$model, "na.action"))
  source
}

# A model of fixed effects and one of random effects. The second has every column of the first.
pair_source <- function(fits, panel_test) {
  methods <- vapply(fits, function(fit) if (inherits(fit, "plm")) fit$args$model else "", "")
  if (!panel_test || !setequal(methods, c("within", "random"))) {
    refuse(
      "OptionError",
      "Only krcd_hausman() takes two models: plm's within and random, with no instruments. ",
      "Otherwise pass one model."
    )
  }
  sources <- lapply(fits[match(c("within", "random"), methods)], plm_source, NULL, TRUE)
  shared <- lapply(sources, function(x) list(x$held[[1]], x$roles$entity))
  if (!identical(shared[[1]], shared[[2]])) {
    refuse(
      "DataError",
      "The two models differ in their rows, their outcome or their units. Fit both to the same ",
      "ones, or pass one model alone."
    )
  }
  source <- sources[[2]]
  source$partner <- sources[[1]]$model
  source
}
