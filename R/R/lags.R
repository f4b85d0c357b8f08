# Lags and leads. stats::lag() moves no value, and those of dplyr and data.table know no panel.

shifters <- list(
  lag = c("stats", "plm", "dplyr"), lead = c("plm", "dplyr"), shift = "data.table", diff = "base"
)

# The package whose lag, lead, shift or diff `expr` names, if it names one. `called` is whether it
# stands before brackets, where R passes over whatever is not a function.
shifter_of <- function(expr, source, called) {
  name <- if (calls(expr, "::")) text_of(expr[[3]]) else if (is.name(expr)) text_of(expr) else ""
  if (!name %in% names(shifters)) {
    return(NULL)
  }
  found <- if (called && is.name(expr)) get0(name, source$env, "function") else peek(expr, source)
  if (name == "lag" && called && is.null(found)) {
    found <- stats::lag
  }
  package <- if (is.function(found)) environmentName(environment(found))
  if (any(package %in% shifters[[name]])) list(name = name, package = package, run = found)
}

# What to call in that function's place: it shifts, and never from one entity into the next.
panel_shift <- function(shifter, source) {
  function(x, ...) {
    index <- source$index
    whole <- NROW(x) == source$n && is.null(dim(x))
    if (inherits(x, c("pseries", "zoo")) && shifter$package %in% c("stats", "plm", "base")) {
      return(shifter$run(x, ...))
    }
    if (whole && !is.null(index) && shifter$package %in% c("stats", "plm", "base")) {
      loadNamespace("plm")
      return(shifter$run(structure(x, index = index, class = c("pseries", class(x))), ...))
    }
    run <- plain_shift(shifter)
    entity <- if (is.null(index)) source$entity else index[[1]]
    if (whole && !is.null(entity) && shifter$name != "diff") {
      return(within_entities(run, list(x, ...), entity))
    }
    run(x, ...)
  }
}

plain_shift <- function(shifter) {
  if (!shifter$package %in% c("stats", "plm")) {
    return(shifter$run)
  }
  function(x, k = 1) {
    if (stats::is.ts(x)) {
      stop("lag() of a time series moves its dates, not its values. Use as.numeric() on it first")
    }
    if (!is.numeric(k) || length(k) != 1 || is.na(k) || k != round(k)) {
      stop("the number of rows must be one whole number. Write each lag as a term of its own")
    }
    from <- seq_len(NROW(x)) - if (shifter$name == "lead") -k else k
    take_rows(x, replace(from, from < 1 | from > NROW(x), NA))
  }
}

within_entities <- function(run, arguments, entity) {
  n <- length(entity)
  rows <- unname(split(seq_len(n), match(entity, unique(entity))))
  parts <- lapply(rows, function(own) {
    do.call(run, lapply(arguments, function(x) if (length(x) == n) take_rows(x, own) else x))
  })
  if (!all(vapply(parts, is.atomic, NA))) {
    stop("it gives several columns. Write each lag as a term of its own")
  }
  # Filled in place, so that factors, dates and labels keep their attributes.
  shifted <- arguments[[1]]
  shifted[unlist(rows)] <- do.call(c, lapply(parts, function(x) {
    if (is.factor(x)) as.character(x) else x
  }))
  shifted
}

# The lags that `expr` calls.
shifters_in <- function(expr, source) {
  if (!is.call(expr)) {
    return(list())
  }
  own <- shifter_of(expr[[1]], source, called = TRUE)
  inner <- lapply(Filter(is.call, as.list(expr)[-1]), shifters_in, source)
  c(if (!is.null(own) && own$name != "diff") list(own), do.call(c, unname(inner)))
}

# A fitted model holds what its lags gave, right or wrong.
check_fitted_lags <- function(expr, source) {
  for (shifter in shifters_in(expr, source)) {
    why <- if (shifter$package == "stats") {
      "is not shifted: in lm() and glm(), R's own lag() moves no value"
    } else if (!is.null(source$entity)) {
      "runs from one entity into the next"
    }
    if (!is.null(why)) {
      refuse(
        "FormulaError",
        "In this model ", text_of(expr), " ", why, ". Pass the formula and the data in its place, ",
        "or store the lag as a column and fit the model again."
      )
    }
  }
}
