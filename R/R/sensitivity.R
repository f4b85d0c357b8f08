# What a confounder could do to the effect: one that is imagined, and a covariate that is hidden.

krcd_sensitivity <- function(fit, benchmarks = NULL, multiples = c(1, 2, 3), model = "flexible",
                             ..., reduce = TRUE, r_max = NULL, progress = NULL, rho = 1) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_sensitivity)))
  fit <- fit_with_effect(fit, "krcd_sensitivity()")
  options <- list(
    multiples = if (!missing(multiples)) multiples, model = model, reduce = reduce, r_max = r_max,
    rho = rho, progress = progress
  )
  ask_python(
    "sensitivity",
    fit = to_repeat(fit), benchmarks = covariate_groups(benchmarks, "benchmarks"),
    options = options, kernel = fit[["kernel"]]
  )
}

krcd_leave_out <- function(fit, covariates = NULL, ..., top = 10, progress = NULL) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_leave_out)))
  fit <- fit_with_effect(fit, "krcd_leave_out()")
  ask_python(
    "leave_out",
    fit = to_repeat(fit), covariates = covariate_groups(covariates, "covariates"),
    options = list(top = top, progress = progress), kernel = fit[["kernel"]]
  )
}

krcd_bias <- function(sensitivity, r2_treatment, r2_outcome, ...) {
  refuse_any(substitute(list(...)), "krcd_bias")
  check_class(sensitivity, "sensitivity", "krcd_sensitivity", "krcd_sensitivity()")
  is_share <- function(x) is.numeric(x) && isTRUE(all(x >= 0 & x <= 1))
  given <- !missing(r2_treatment) && !missing(r2_outcome)
  if (!given || !is_share(r2_treatment) || !is_share(r2_outcome) || any(r2_treatment == 1)) {
    refuse(
      "OptionError",
      "r2_treatment must be from 0 to below 1, and r2_outcome from 0 to 1: shares such as 0.05."
    )
  }
  sizes <- c(length(r2_treatment), length(r2_outcome))
  if (sizes[1] != sizes[2] && !1 %in% sizes) {
    refuse("OptionError", "r2_treatment and r2_outcome must be equally long, or one be single.")
  }
  sensitivity$bias_scale * sqrt(r2_outcome * r2_treatment / (1 - r2_treatment))
}

fit_with_effect <- function(fit, purpose) {
  if (!missing(fit) && inherits(fit, "krcd_comparison") && !is.null(fit$results[["krcd"]])) {
    fit <- fit$results$krcd
  }
  check_class(fit, "fit", "krcd", "krcd_test()")
  if (is.null(fit[["contrasts"]])) { # of which Python asks for one
    effect_of(fit, purpose)
  }
  fit
}

# Each covariate or group of them as its name, which may be empty, and its members.
covariate_groups <- function(given, option) {
  wrong <- function(why) {
    refuse(
      "OptionError",
      option, " must name covariates, as in c(\"age\", \"sex\") or ~ age + sex, and a group as in ",
      "list(body = c(\"height\", \"weight\")). ", why
    )
  }
  members <- function(x) {
    if (inherits(x, "formula") && length(x) == 2 && !"." %in% all.vars(x)) {
      x <- attr(stats::terms(x, keep.order = TRUE), "term.labels")
    }
    if (!(is.character(x) || is.factor(x)) || anyNA(x)) {
      wrong(paste0("It has ", if (is.atomic(x) && anyNA(x)) "NA" else paste("a", class(x)[1]), "."))
    }
    stats::setNames(as.character(x), names(x))
  }
  given <- tryCatch(given, error = function(error) wrong(conditionMessage(error)))
  if (is.null(given)) {
    return(NULL)
  }
  groups <- if (is.list(given)) given else as.list(members(given))
  labels <- as.character(names(groups))
  for (label in setdiff(labels[duplicated(labels)], "")) {
    wrong(paste0("It has the name '", label, "' twice."))
  }
  lapply(seq_along(groups), function(k) {
    list(name = c(names(groups)[k], "")[1], members = members(groups[[k]]))
  })
}

# The table for a report, with the attribute that ties it to its fit. Rows may have been chosen.
whole_leave_out <- function(table) {
  columns <- c(
    "covariate", "r2_treatment", "r2_outcome", "estimate", "shift", "shift_in_std_errs",
    "ols_estimate", "pvalue", "reject", "blind"
  )
  whole <- is.data.frame(table) && nrow(table) > 0 && all(columns %in% names(table))
  if (!whole || is.null(attr(table, "fit_id"))) {
    refuse("OptionError", "leave_out must be a result of krcd_leave_out(), with all its columns.")
  }
  c(unclass(table)[columns], attributes(table)[c("fit_id", "members")])
}
