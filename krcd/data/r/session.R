# What the embedded R needs beside the R package's functions, in place of its NAMESPACE.

home <- environment()

register_methods <- function() {
  register <- function(generics, package) {
    for (generic in generics) {
      for (name in grep(paste0("^", generic, "[.]"), ls(home), value = TRUE)) {
        class <- substring(name, nchar(generic) + 2)
        registerS3method(generic, class, home[[name]], asNamespace(package))
      }
    }
  }
  register(c("print", "summary", "as.data.frame", "plot"), "base")
  register(c("coef", "confint", "nobs"), "stats")
  for_broom <- function(...) register(c("tidy", "glance"), "generics")
  if (isNamespaceLoaded("generics")) {
    for_broom()
  } else {
    setHook(packageEvent("generics", "onLoad"), for_broom)
  }
}

attach_functions <- function() {
  register_methods()
  if (!"krcd" %in% search()) {
    attach(mget(ls(home, pattern = "^krcd_"), home), name = "krcd", warn.conflicts = FALSE)
  }
  invisible()
}

# The value of a function as bytes, with its error and its warnings.
for_python <- function(name, arguments) {
  reply <- list(value = NULL, error = NULL, warnings = character())
  withCallingHandlers(
    tryCatch(
      reply["value"] <- list(do.call(name, arguments, quote = TRUE, envir = home)),
      error = function(error) {
        kind <- c(error[["kind"]], "FormulaError")[1]
        reply$error <<- list(kind = kind, message = conditionMessage(error))
      }
    ),
    warning = function(warning) {
      reply$warnings <<- c(reply$warnings, conditionMessage(warning))
      invokeRestart("muffleWarning")
    }
  )
  to_bytes(reply)
}

list_names <- function(data) {
  if (is_survey(data)) {
    refuse("DataError", "With a survey design, give the formula as rpy2.robjects.Formula(...).")
  }
  if (!is.null(completed_sets(data))) {
    refuse("DataError", "These are imputations, which only krcd.test pools. Call that.")
  }
  if (!is.list(data) || is.null(names(data))) {
    refuse("DataError", "The data is an R ", class(data)[1], ". Pass an R data frame.")
  }
  names(data)
}

is_model <- function(x) {
  has_call <- is.object(x) && is.call(tryCatch(stats::getCall(x), error = function(error) NULL))
  holds_rows <- is.data.frame(x) || is_survey(x) || inherits(x, c("mids", "svyimputationList"))
  is_fitted(x) || inherits(x, c("formula", "fixest_multi")) || (has_call && !holds_rows)
}

list_imputations <- function(x) c(imputed_fits(x), completed_sets(x))

count_imputations <- function(x) length(list_imputations(x))

describe_alone <- function(values) describe_column(settle_missing(values), labelled = TRUE)

# What may be the names of columns in a model and its options.
names_within <- function(model, given) {
  names <- lapply(c(list(model), given), function(x) {
    if (is.language(x)) all.vars(x) else if (is.character(x) && length(x) < 100) x
  })
  as.character(unlist(names))
}

designs_from_values <- function(model, data, given) {
  # An option that is already a value is its own expression.
  arguments <- lapply(given, function(value) list(value = function() value))
  build_designs(model, data, arguments, globalenv(), stats::na.omit, given$missing)
}
