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

# What to call in that function's place: it shifts, and never silently from one unit into the next.
panel_shift <- function(shifter, source) {
  knows_series <- shifter$package %in% c("stats", "plm", "base")
  function(x, ...) {
    run <- plain_shift(shifter)
    if (knows_series && inherits(x, c("pseries", "zoo"))) {
      return(shifter$run(x, ...))
    }
    if (NROW(x) != source$n || !is.null(dim(x))) { # as within ave()
      return(run(x, ...))
    }
    if (knows_series && !is.null(source$index)) {
      loadNamespace("plm")
      return(shifter$run(structure(x, index = source$index, class = c("pseries", class(x))), ...))
    }
    entity <- lag_entity(shifter$name, source)
    if (is.null(entity)) run(x, ...) else within_entities(run, list(x, ...), entity)
  }
}

# The units, on all the rows, within which a lag stays. NULL if it runs down the whole column.
lag_entity <- function(name, source) {
  if (!is.null(source$index)) {
    return(source$index[[1]])
  }
  entity <- source$panel$entity
  note <- function(...) source$notes <- union(source$notes, paste0(source$term, ...))
  if (!is.null(entity) && name != "diff") {
    note(" is taken within each ", entity$text, ", in the order of the rows.")
    return(entity$whole())
  }
  # The order of the fixed effects does not say which of them is the unit.
  unit <- c(entity$text, if (isTRUE(source$panel$absorbs)) "unit", source$panel$groups$text)[1]
  within <- paste0("ave(x, ", unit, ", FUN = lag).")
  if (isTRUE(source$panel$absorbs)) {
    refuse(
      "FormulaError",
      source$term, " would run on from one unit of the panel into the next. Sort the rows by ",
      "time and name the unit, as in ", within
    )
  }
  if (!is.null(unit)) {
    note(" runs on from one ", unit, " into the next. To stay within each, write it as in ", within)
  }
  NULL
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
    } else if (!is.null(source$panel$entity)) {
      "runs from one entity into the next"
    }
    if (!is.null(why)) {
      refuse(
        "FormulaError",
        "In this model ", text_of(expr), " ", why, ". Store the lag as a column and fit the model ",
        "again, or ", by_formula
      )
    }
  }
}

# The columns among `names` that `expr` reads on other rows, as a mean by group does. Each is
# shuffled among half of the rows, to see whether the term changes on the other half.
read_across <- function(expr, names, source) {
  changes <- function(name) {
    column <- compute(as.name(name), source)
    # Scattered, with no draw from the user's random numbers.
    scatter <- (sin(seq_len(NROW(column)) * 12.9898) * 43758.5453) %% 1
    kept <- which(scatter < 0.5)
    moved <- which(scatter >= 0.5)
    rows <- replace(seq_along(scatter), moved, moved[order(scatter[moved])])
    shuffled <- stats::setNames(list(take_rows(column, rows)), name)
    on_kept <- function(term) as.vector(take_rows(compute(term, source), kept))
    after <- on_kept(do.call(substitute, list(expr, shuffled)))
    !isTRUE(all.equal(on_kept(expr), after, tolerance = 1e-6))
  }
  # A term that fails on shuffled rows is judged by its spelling.
  Filter(function(name) tryCatch(suppressWarnings(changes(name)), error = function(e) FALSE), names)
}
