# Everything that Python needs to build a study: see krcd/entry/r/evaluated.py.

roles <- c("groups", "weights", "entity", "environment")

# The design that a call to krcd_test(), krcd_hausman() or krcd_compare() describes.
design_from_call <- function(frame, caller) {
  named <- intersect(c(roles, "treatment", "instruments", "subset"), names(frame))
  arguments <- lapply(stats::setNames(nm = named), function(name) {
    expr <- eval(call("substitute", as.name(name)), frame)
    list(expr = expr, env = written_in(expr, frame, caller), value = function() get(name, frame))
  })
  model <- get("formula", frame)
  data <- frame$data
  if (is.data.frame(model) && !is.null(data) && !is.data.frame(data)) { # as from a pipe
    data <- model
    model <- frame$data
  }
  build_design(model, data, arguments, caller, frame$na.action, frame$missing)
}

# Where an argument was written, which is further up if a wrapper passed it on in its dots.
written_in <- function(expr, frame, caller) {
  frames <- sys.frames()
  number <- function(env) Position(function(other) identical(other, env), frames)
  while (is.language(expr) && !is.na(number(caller)) && number(caller) < number(frame)) {
    parts <- as.list(sys.call(number(frame)))
    has <- function(part) any(vapply(parts, identical, NA, part))
    if (has(expr) || !has(quote(...))) {
      break
    }
    frame <- caller
    caller <- do.call(parent.frame, list(), envir = frame)
  }
  caller
}

# An argument that mentions a column is evaluated in the data, and any other as usual.
argument_value <- function(argument, source) {
  expr <- argument$expr
  if (is.null(expr)) {
    return(if (!is.null(argument)) argument$value())
  }
  in_data <- !calls(expr, "~") && any(all.vars(expr) %in% source$columns)
  value <- tryCatch(
    if (in_data) eval(expr, source$data, argument$env) else argument$value(),
    error = function(error) {
      if (is.name(expr)) require_column(text_of(expr), source)
      refuse("OptionError", "Cannot compute ", text_of(expr), ": ", conditionMessage(error))
    }
  )
  if (is.null(value) && picks_column(expr) && is.data.frame(peek(expr[[2]], argument))) {
    refuse("OptionError", text_of(expr), " is not a column. Check its spelling.")
  }
  value
}

build_design <- function(model, data, arguments, caller, na_action, missing) {
  model <- as_model(model, caller)
  source <- if (inherits(model, "lm")) {
    fitted_source(model, data, arguments$subset)
  } else {
    formula_source(model, data, arguments$subset, caller)
  }
  given <- role_values(arguments, source)
  variables <- list()
  enter <- function(expr, needed = TRUE) {
    text <- text_of(expr)
    if (!text %in% names(variables)) {
      variables[[text]] <<- read_variable(expr, source, needed)
    }
    paste0("v", match(text, names(variables)))
  }

  enter(source$formula[[2]])
  check_outcome(variables[[1]])
  instruments <- instrument_tokens(arguments$instruments, source, enter)
  taken <- unlist(lapply(c(variables, given), `[[`, "reads"))
  right <- tokens_of(source$formula[[3]], enter)
  dot <- if ("." %in% right) setdiff(source$columns, c(taken, all.vars(source$formula[[2]]), ""))
  dot <- vapply(dot, function(name) enter(as.name(name), needed = FALSE), "")
  # The x of I(t * x) stays a covariate when that term is left out.
  for (variable in variables) {
    if (length(variable$reads) > 1) lapply(variable$inner, enter, needed = FALSE)
  }

  settled <- apply_na_action(c(variables, given), na_action, missing)
  described <- lapply(settled$columns, function(x) {
    list(text = x$text, reads = x$reads, column = describe_column(x$values, isTRUE(x$labelled)))
  })
  list(
    formula = text_of(source$formula),
    variables = unname(described[seq_along(variables)]),
    roles = described[-seq_along(variables)],
    right = right,
    opening = tokens_of(source$opening, function(expr) "v"),
    dot = dot,
    instruments = as.character(instruments),
    treatment = treatment_text(arguments$treatment, variables),
    missing = settled$missing,
    dropped = source$dropped + settled$dropped
  )
}

read_variable <- function(expr, source, needed) {
  values <- if (needed) source$variable(expr) else tryCatch(source$variable(expr), error = identity)
  inner <- if (is.name(expr)) list(expr) else reads_of(expr, source)
  list(
    text = text_of(expr),
    values = values,
    inner = inner,
    reads = vapply(inner, text_of, ""),
    labelled = source$labelled && (is.name(expr) || picks_column(expr))
  )
}

check_outcome <- function(outcome) {
  if (inherits(outcome$values, "Surv")) {
    refuse("FormulaError", "The test has no form for censored outcomes such as ", outcome$text, ".")
  }
  if (NCOL(outcome$values) > 1) {
    refuse(
      "FormulaError",
      "The outcome must be one column, and ", outcome$text, " has ", NCOL(outcome$values), ". ",
      "For successes and failures, give one row for each trial, or their proportion as the outcome."
    )
  }
}

role_values <- function(arguments, source) {
  given <- list()
  for (role in roles) {
    given[[role]] <- role_value(role, arguments[[role]], source)
  }
  if (!is.null(source[["weights"]])) {
    if (!is.null(given$weights)) {
      refuse("OptionError", "The fitted model has its own weights. Leave weights out.")
    }
    given$weights <- list(text = source$weights_text, values = source$weights)
  }
  given
}

# A column's name, bare or quoted, a one-sided formula, or the values themselves.
role_value <- function(role, argument, source) {
  value <- argument_value(argument, source)
  expr <- argument$expr
  if (is.null(value)) {
    return(NULL)
  }
  if (inherits(value, "formula")) {
    expr <- value[[2]]
    if (length(value) != 2 || calls(expr, operators)) {
      refuse("OptionError", role, " takes one column, and got ", text_of(value), ". Name one.")
    }
    values <- source$variable(expr)
  } else if (is.character(value) && length(value) == 1) {
    require_column(value, source, role)
    expr <- as.name(value)
    values <- source$variable(expr)
  } else {
    values <- source$align(settle_missing(value), role)
  }
  text <- if (is.language(expr)) text_of(expr) else role
  list(text = text, values = values, reads = all.vars(expr))
}

instrument_tokens <- function(argument, source, enter) {
  if (is.name(argument$expr) && text_of(argument$expr) %in% source$columns) {
    return(enter(argument$expr))
  }
  value <- argument_value(argument, source)
  if (inherits(value, "formula") && length(value) == 2 && !"." %in% all.vars(value)) {
    return(tokens_of(value[[2]], enter))
  }
  if (!is.null(value) && (!is.character(value) || anyNA(value))) {
    refuse("OptionError", "instruments must name columns, as ~ z1 + z2 or c(\"z1\", \"z2\") does.")
  }
  # A name is never parsed: terms such as log(z) come in a formula.
  unlist(lapply(value, function(name) {
    require_column(name, source, "instruments")
    c("+", enter(as.name(name)))
  }))
}

treatment_text <- function(argument, variables) {
  terms <- c(names(variables), unlist(lapply(variables, `[[`, "reads")))
  if (is.language(argument$expr) && text_of(argument$expr) %in% terms) {
    return(text_of(argument$expr))
  }
  value <- argument$value()
  if (inherits(value, "formula") && length(value) == 2) {
    return(text_of(value[[2]]))
  }
  if (!is.null(value) && !(is.character(value) && length(value) == 1 && !is.na(value))) {
    refuse("OptionError", "treatment must be the name of one term of the formula.")
  }
  value
}

# R's own actions are left to Python, which then counts and names what is missing.
apply_na_action <- function(columns, na_action, missing) {
  if (is.character(na_action)) {
    na_action <- get0(na_action[1], asNamespace("stats"), mode = "function", ifnotfound = NA)
  }
  among <- function(...) any(vapply(list(...), identical, NA, na_action))
  strict <- among(stats::na.fail, stats::na.pass, NULL)
  dropped <- 0
  if (!strict && !among(stats::na.omit, stats::na.exclude)) {
    if (!is.function(na_action)) {
      refuse("OptionError", "na.action must be a function, such as na.omit or na.fail.")
    }
    usable <- which(!vapply(columns, function(x) inherits(x$values, "error"), NA))
    n <- NROW(columns[[1]]$values)
    values <- lapply(columns[usable], `[[`, "values")
    frame <- na_action(structure(values, class = "data.frame", row.names = seq_len(n)))
    for (place in seq_along(usable)) {
      columns[[usable[place]]]$values <- frame[[place]]
    }
    dropped <- n - nrow(frame)
  }
  if (is.null(missing)) {
    missing <- if (strict) "raise" else "drop"
  }
  list(columns = columns, dropped = dropped, missing = missing)
}
