# The exported functions. Their help pages are in man/.

krcd_test <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"), ...,
                      treatment = NULL, method = "adaptive", kernel = NULL, degree = NULL,
                      coef0 = NULL, bandwidth = NULL, n_basis = NULL, ridge = NULL,
                      standardize = NULL, cov_type = NULL, groups = NULL, weights = NULL,
                      instruments = NULL, alpha = 0.05, missing = NULL, progress = NULL,
                      keep_data = TRUE, strata = NULL, negative_outcomes = NULL,
                      negative_exposures = NULL, imputation = NULL, event = NULL, reference = NULL,
                      frequencies = NULL, family = NULL, case_control = NULL, pre_outcome = NULL,
                      estimand = NULL, horizon = NULL) {
  options <- list(
    method = method, kernel = kernel, degree = degree, coef0 = coef0, bandwidth = bandwidth,
    n_basis = n_basis, ridge = ridge, standardize = standardize, cov_type = cov_type,
    alpha = alpha, progress = progress, estimand = estimand, horizon = horizon
  )
  refuse_unknown(substitute(list(...)), names(formals(krcd_test)))
  designs <- designs_from_call(base::environment(), parent.frame())
  fit <- ask_python(
    "test",
    designs = designs, options = plain_options(options, designs), keep_data = keep_data,
    kernel = kernel
  )
  with_origin(fit, "krcd_test", match.call(), kernel)
}

krcd_hausman <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
                         ..., instruments = NULL, entity = NULL, treatment = NULL, cov_type = NULL,
                         groups = NULL, weights = NULL, alpha = 0.05, missing = NULL,
                         strata = NULL, model = NULL, event = NULL, reference = NULL,
                         frequencies = NULL, family = NULL, case_control = NULL,
                         imputation = NULL) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_hausman)))
  designs <- designs_from_call(base::environment(), parent.frame())
  options <- list(cov_type = cov_type, alpha = alpha, model = model)
  ask_python("hausman", designs = designs, options = options)
}

krcd_compare <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
                         ..., instruments = NULL, entity = NULL, environment = NULL,
                         treatment = NULL, cov_type = NULL, groups = NULL, weights = NULL,
                         alpha = 0.05, missing = NULL, keep_data = TRUE, strata = NULL,
                         negative_outcomes = NULL, negative_exposures = NULL, imputation = NULL,
                         event = NULL, reference = NULL, frequencies = NULL, family = NULL,
                         case_control = NULL, pre_outcome = NULL) {
  refuse_unknown(substitute(list(...)), names(c(formals(krcd_compare), formals(krcd_test))))
  # Without base::, the lookup would force the argument `environment`.
  designs <- designs_from_call(base::environment(), parent.frame())
  options <- list(cov_type = cov_type, alpha = alpha, ...)
  kernel <- options[["kernel"]]
  comparison <- ask_python(
    "compare",
    designs = designs, options = plain_options(options, designs), keep_data = keep_data,
    kernel = kernel
  )
  own <- comparison$results[["krcd"]]
  comparison$results$krcd <- with_origin(own, "krcd_compare", match.call(), kernel)
  comparison
}

krcd_power <- function(fit, strengths = NULL, shape = "skewed", noise = "gaussian", runs = 100,
                       seed = 0, progress = NULL, ...) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_power)))
  check_class(fit, "fit", "krcd", "krcd_test()")
  options <- list(shape = shape, noise = noise, runs = runs, seed = seed, progress = progress)
  ask_python(
    "power",
    fit = to_repeat(fit), options = options, kernel = fit[["kernel"]],
    strengths = if (is.data.frame(strengths)) as.matrix(strengths) else unname(strengths)
  )
}

krcd_report <- function(fit, path, power = NULL, comparison = NULL, ..., sensitivity = NULL,
                        leave_out = NULL) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_report)))
  if (!missing(fit) && inherits(fit, "krcd_comparison") && !is.null(fit$results[["krcd"]])) {
    comparison <- fit
    fit <- comparison$results$krcd
  }
  check_class(fit, "fit", "krcd", "krcd_test()")
  if (missing(path) || !is.character(path) || length(path) != 1 || is.na(path)) {
    refuse("OptionError", "path must be the name of one file, such as \"report.html\".")
  }
  if (!is.null(power)) {
    check_class(power, "power", "krcd_power", "krcd_power()")
  }
  if (!is.null(sensitivity)) {
    check_class(sensitivity, "sensitivity", "krcd_sensitivity", "krcd_sensitivity()")
  }
  if (!is.null(leave_out)) {
    leave_out <- whole_leave_out(leave_out)
  }
  kernel <- fit[["kernel"]]
  if (!is.null(comparison)) {
    check_class(comparison, "comparison", "krcd_comparison", "krcd_compare()")
    own <- comparison$results[["krcd"]]
    kernel <- c(kernel, own[["kernel"]])[[1]]
    comparison <- c(to_repeat(comparison), list(p.value = own$p.value))
  }
  ask_python(
    "report",
    fit = to_repeat(fit), path = path.expand(path), power = power, comparison = comparison,
    sensitivity = sensitivity, leave_out = leave_out, r_call = fit[["r_call"]], kernel = kernel
  )
  invisible(path)
}

krcd_simulated_study <- function(n = 2000, confounded = FALSE, seed = 0, ...) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_simulated_study)))
  ask_python("simulated_study", options = list(n = n, confounded = confounded, seed = seed))
}

krcd_drug_study <- function(n = 2000, seed = 0, ...) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_drug_study)))
  ask_python("drug_study", options = list(n = n, seed = seed))
}

# What R's other models take.
foreign_arguments <- c(
  design = "Pass a survey design as data.",
  id = "For clusters write groups = id.",
  ids = "For clusters write groups = id.",
  index = "For a panel, write the fixed effects after a bar: y ~ t + x | firm + year.",
  fixef = "Write the fixed effects after a bar: y ~ t + x | firm + year.",
  fixed_effects = "Write the fixed effects after a bar: y ~ t + x | firm + year.",
  se_type = "Write cov_type, and for clusters groups = id.",
  offset = "Write it in the formula: events ~ t + x + offset(log(years)).",
  contrasts = "Factors are always coded as indicators.",
  na.rm = "Incomplete rows are left out and counted, unless na.action = na.fail."
)

# For the functions that must work without Python.
refuse_any <- function(dots, name) {
  if (length(dots) > 1) {
    given <- c(setdiff(names(dots), ""), text_of(dots[[2]]))[1]
    refuse("OptionError", name, "() has no option '", given, "'. See ?", name, ".")
  }
}

refuse_unknown <- function(dots, known) {
  given <- as.list(dots)[-1]
  if (length(given) > 0 && (is.null(names(given)) || !all(nzchar(names(given))))) {
    refuse("OptionError", "An option has no name. Write it as name = value.")
  }
  for (name in intersect(names(given), if ("formula" %in% known) names(foreign_arguments))) {
    refuse("OptionError", "There is no option '", name, "'. ", foreign_arguments[[name]])
  }
  if (!all(names(given) %in% known)) {
    ask_python("require_options", given = names(given), known = setdiff(known, "..."))
  }
}

check_class <- function(x, name, class, maker) {
  if (missing(x)) {
    refuse("OptionError", name, " is missing. Give a result of ", maker, ".")
  }
  if (!inherits(x, class)) {
    refuse("OptionError", name, " must be a result of ", maker, ", not a ", class(x)[1], ".")
  }
}

with_origin <- function(fit, name, call, kernel) {
  if (is.null(fit)) {
    return(NULL)
  }
  if (is.function(kernel)) {
    fit$kernel <- kernel
  }
  # do.call() puts the data itself in the call, and a report must hold no rows.
  parts <- as.list(call)
  inline <- !vapply(parts, function(x) is.language(x) || (is.atomic(x) && length(x) <= 1), NA)
  parts[inline] <- lapply(paste0("<", names(parts)[inline], ">"), as.name)
  parts[[1]] <- as.name(name)
  fit$r_call <- text_of(as.call(parts))
  fit
}

# What Python needs to have a saved result again. Attributes do not cross, so row names are listed.
to_repeat <- function(result) {
  if (is.data.frame(result)) {
    return(c(result, list(row.names = row.names(result))))
  }
  if (is.list(result)) lapply(unclass(result), to_repeat) else result
}
