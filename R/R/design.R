# Everything that Python needs to build a study: see krcd/data/r/evaluated.py.

# The designs that a call to krcd_test(), krcd_hausman() or krcd_compare() describes.
designs_from_call <- function(frame, caller) {
  named <- intersect(c(unlist(known_roles()), "subset", "imputation"), names(frame))
  arguments <- lapply(stats::setNames(nm = named), function(name) {
    expr <- eval(call("substitute", as.name(name)), frame)
    list(expr = expr, env = written_in(expr, frame, caller), value = function() get(name, frame))
  })
  # Only krcd_hausman() takes a model of fixed or random effects for the panel test.
  if ("entity" %in% named && !"environment" %in% named) {
    arguments$panel_test <- list(value = function() TRUE)
  }
  model <- if (!eval(quote(base::missing(formula)), frame)) get("formula", frame)
  data <- frame$data
  holds_rows <- function(x) is.data.frame(x) || is_survey(x) || !is.null(completed_sets(x))
  if (holds_rows(model) && !is.null(data) && !holds_rows(data)) { # as from a pipe
    data <- model
    model <- frame$data
  }
  build_designs(model, data, arguments, caller, frame$na.action, frame$missing)
}

# One design, or one for each imputation.
build_designs <- function(model, data, arguments, caller, na_action, missing) {
  build <- function(model, data) build_design(model, data, arguments, caller, na_action, missing)
  sets <- unstacked_sets(data, arguments[["imputation"]], caller)
  if (is.null(sets)) {
    sets <- completed_sets(data)
  }
  fits <- imputed_fits(model)
  if (!is.null(fits)) {
    if (!is.null(data) && length(sets) != length(fits)) {
      refuse(
        "OptionError",
        "There are ", length(fits), " fitted models, so data must be their imputations, or be ",
        "left out."
      )
    }
    return(list(imputed = TRUE, each = Map(build, fits, if (is.null(data)) list(NULL) else sets)))
  }
  if (is.null(sets)) {
    return(list(imputed = FALSE, each = list(build(model, data))))
  }
  if (is_fitted(model)) {
    refuse("OptionError", "A fitted model has its own rows. For imputations, give its formula.")
  }
  list(imputed = TRUE, each = lapply(sets, build, model = model))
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
  ready <- function() {
    before <- source$env
    on.exit(source$env <- before)
    source$env <- argument$env
    prepared(expr, source)
  }
  value <- tryCatch(
    if (in_data) eval(ready(), source$data, argument$env) else argument$value(),
    error = function(error) {
      if (is.name(expr) && length(source) > 0) require_column(text_of(expr), source)
      refuse("OptionError", "Cannot compute ", text_of(expr), ": ", conditionMessage(error))
    }
  )
  if (is.null(value) && picks_column(expr)) {
    check_absent(expr, peek(expr[[2]], argument), source)
  }
  value
}

# `$` gives NULL for a name that is not there, which would ask for no weights or no clusters.
check_absent <- function(expr, holder, source) {
  if (is_survey(holder)) {
    refuse("OptionError", text_of(expr), " is NULL. Pass the survey design itself as data.")
  }
  # A plain list of settings, or a model without weights, may well mean none.
  if ((is.object(holder) && !is_fitted(holder)) || identical(holder, source$data)) {
    refuse("OptionError", text_of(expr), " is not a column. Check its spelling.")
  }
}

# The call t1 + t2 ~ z1 + z2. A fitted model's source may bring its own.
first_stage_of <- function(model, source) {
  if (is_fitted(model)) source$first_stage else attr(model, "first_stage")
}

build_design <- function(model, data, arguments, caller, na_action, missing) {
  model <- as_model(model, caller)
  source <- source_of(model, data, arguments, caller)
  stage <- first_stage_of(model, source)
  sides <- split_effects(source$formula[[3]])
  offsets <- split_offsets(sides$right)
  given <- role_values(arguments, source)
  source$panel <- list(
    entity = given$entity, groups = given$groups, absorbs = !is.null(sides$effects)
  )
  variables <- list()
  enter <- function(expr, needed = TRUE) {
    text <- text_of(expr)
    if (!text %in% names(variables)) {
      variables[[text]] <<- read_variable(expr, source, needed)
    }
    paste0("v", match(text, names(variables)))
  }

  parts <- outcome_parts(source)
  response <- lapply(parts, enter)
  offset <- vapply(offsets$found, enter, "")
  options <- lapply(stats::setNames(nm = known_roles()$terms), function(option) {
    tokens <- option_tokens(option, arguments[[option]], source, enter)
    lent <- if (is.null(tokens)) option_tokens(option, source$terms[[option]], source, enter)
    as.character(c(tokens, lent))
  })
  if (!is.null(stage)) {
    options$instruments <- c(
      tokens_of(stage[[3]], enter, source),
      if (length(options$instruments) > 0) c("+", options$instruments)
    )
  }
  endogenous <- if (!is.null(stage)) tokens_of(stage[[2]], enter, source)
  source$censored <- !is.null(parts$time)
  strata <- if (source$censored) split_strata(offsets$rest, source) else offsets["rest"]
  hazard_strata <- vapply(strata$found, enter, "")
  effects <- if (!is.null(sides$effects)) tokens_of(sides$effects, enter, source)
  taken <- unlist(lapply(c(variables, given), `[[`, "reads"))
  taken <- c(taken, source$hidden)
  right <- tokens_of(strata$rest, enter, source)
  dot <- if ("." %in% right) setdiff(source$columns, c(taken, all.vars(source$formula[[2]]), ""))
  dot <- vapply(dot, function(name) enter(as.name(name), needed = FALSE), "")
  variables <- with_reads_across(variables, source)
  # The x of I(t * x) stays a covariate when that term is left out.
  for (variable in variables) {
    if (length(variable$reads) > 1) lapply(variable$inner, enter, needed = FALSE)
  }

  settings <- setting_values(arguments)
  record <- if (!is.null(source$model)) describe_model(source, variables, parts, given)
  # The people of one row of a table are a cluster if a survey drew them together, or if a quasi
  # family says that they may resemble each other.
  quasi <- isTRUE(c(read_family(settings$family)$quasi, source$model$quasi)[1])
  together <- !is.null(source$drawn) || (quasi && is.null(sides$effects))
  if (together && !is.null(parts$failures) && is.null(given$groups)) {
    given$groups <- list(text = "the table's rows", values = seq_len(NROW(variables[[1]]$values)))
  }
  drawn <- drawn_clusters(given, source)
  given$drawn <- if (!is.null(drawn)) list(text = "drawn", values = drawn)
  # A gap in a negative control costs the test itself no row.
  used <- unlist(response[names(response) != "status"])
  used <- c(used, offset, hazard_strata, right, effects, options$instruments, dot)
  main <- paste0("v", seq_along(variables)) %in% used
  settled <- apply_na_action(c(variables, given), which(!main), na_action, missing)
  described <- lapply(settled$columns, function(x) {
    list(
      text = x$text, reads = x$reads, across = x$across, column = describe_column(x$values),
      codes = if (is.factor(x$values)) source$readings[[x$text]]$codes
    )
  })
  c(options, list(
    formula = c(attr(model, "written"), text_of(source$formula))[1],
    variables = unname(described[seq_along(variables)]),
    roles = described[-seq_along(variables)],
    response = response,
    offsets = offset,
    hazard_strata = hazard_strata,
    right = right,
    effects = as.character(effects),
    endogenous = as.character(endogenous),
    opening = if (opens_with_dot(source$opening)) "." else "v",
    settings = replace(settings, "family", list(family_setting(settings$family))),
    lent = source$settings,
    model = record,
    quasi = quasi,
    dot = dot,
    treatment = treatment_text(arguments$treatment, variables),
    counters = imputation_counters(source),
    missing = settled$missing,
    dropped = source$dropped + settled$dropped,
    notes = as.character(source$notes),
    time_unit = source$time_unit
  ))
}

read_variable <- function(expr, source, needed) {
  if (text_of(expr) %in% source$fitted_terms) {
    check_fitted_lags(expr, source)
  }
  read <- function() as_labelled(variable_of(expr, source), expr, source)
  values <- if (needed) read() else tryCatch(read(), error = identity)
  inner <- if (is.name(expr)) list(expr) else reads_of(expr, source)
  reads <- vapply(inner, text_of, "")
  list(expr = expr, text = text_of(expr), values = values, inner = inner, reads = reads)
}

# Only a column that another variable reads too can be the treatment's or the outcome's.
with_reads_across <- function(variables, source) {
  reads <- unlist(lapply(variables, `[[`, "reads"))
  shared <- if (source$at_hand) reads[duplicated(reads)]
  lapply(variables, function(x) {
    columns <- if (is.call(x$expr)) vapply(Filter(is.name, x$inner), text_of, "")
    c(x, list(across = as.character(read_across(x$expr, intersect(columns, shared), source))))
  })
}

# R's own actions are left to Python, which then counts and names what is missing. Any other is not
# shown the columns at the places `aside`, which keep the rows that it keeps.
apply_na_action <- function(columns, aside, na_action, missing) {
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
    shown <- setdiff(usable, aside)
    values <- c(lapply(columns[shown], `[[`, "values"), list("(row)" = seq_len(n)))
    frame <- na_action(structure(values, class = "data.frame", row.names = seq_len(n)))
    for (place in seq_along(shown)) {
      columns[[shown[place]]]$values <- frame[[place]]
    }
    for (place in intersect(usable, aside)) {
      columns[[place]]$values <- take_rows(columns[[place]]$values, frame[[length(values)]])
    }
    dropped <- n - nrow(frame)
  }
  if (is.null(missing)) {
    missing <- if (strict) "raise" else "drop"
  }
  list(columns = columns, dropped = dropped, missing = missing)
}
