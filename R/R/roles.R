# The arguments that name columns: clusters, weights, strata, instruments and negative controls.

# The options that take `columns`, `numbers` among those, `terms`, or plain `settings`.
# They are declared in krcd/data/roles.py.
known_roles <- local({
  table <- NULL
  function() {
    if (is.null(table)) table <<- ask_python("roles")
    table
  }
})

# Each role's `text`, its `values` on the chosen rows, and the columns that it `reads`.
role_values <- function(arguments, source) {
  given <- list()
  for (role in known_roles()$columns) {
    ways <- role_columns(role, arguments[[role]], source)
    if (length(ways) > 1 + (role == "groups")) {
      most <- if (role == "groups") " takes one clustering or two" else " takes one column"
      refuse("OptionError", role, most, ", and got ", length(ways), ".")
    }
    given[c(role, "second_groups")[seq_along(ways)]] <- ways
  }
  for (role in intersect(source$settled, names(given))) {
    refuse(
      "OptionError",
      "The survey design has its own ", role, ". Leave ", role, " out, or change them in ",
      "svydesign()."
    )
  }
  # What the user gives replaces what a model lends in its place.
  rivals <- list(c("groups", "second_groups"), c("weights", "frequencies"))
  replaced <- unlist(Filter(function(roles) any(roles %in% names(given)), rivals))
  c(given, source$roles[setdiff(names(source$roles), replaced)])
}

# A setting is a plain value, and never a column. Those named here have rules of their own.
setting_values <- function(arguments) {
  options <- setdiff(known_roles()$settings, c("treatment", "missing"))
  lapply(stats::setNames(nm = options), function(name) argument_value(arguments[[name]], list()))
}

# Columns' names, bare or quoted, a one-sided formula, or the values themselves.
role_columns <- function(role, argument, source) {
  check_grouping(role, argument, source)
  expr <- argument$expr
  several <- calls(expr, c("c", "list", "cbind")) && length(expr) > 2 &&
    all(vapply(as.list(expr)[-1], text_of, "") %in% source$columns)
  value <- if (!several) argument_value(argument, source)
  named <- if (several) {
    as.list(expr)[-1]
  } else if (inherits(value, "formula")) {
    formula_parts(value, role)
  } else if (is.character(value) && length(value) %in% 1:3 && length(value) < max(source$n, 2)) {
    lapply(value, function(name) {
      require_column(name, source, role)
      as.name(name)
    })
  }
  if (!is.null(named)) {
    return(lapply(named, function(part) {
      list(
        text = text_of(part), values = source$variable(part), reads = all.vars(part),
        whole = function() source$own(evaluate(part, source))
      )
    }))
  }
  if (!is.null(value)) role_vectors(role, value, expr, source)
}

# Outside a formula, firm + year is a sum of two codes, which would merge unrelated clusters.
check_grouping <- function(role, argument, source) {
  expr <- argument$expr
  leaves <- function(x) {
    joins <- calls(x, c(setdiff(operators, "%in%"), "("))
    if (joins) do.call(c, lapply(as.list(x)[-1], leaves)) else list(x)
  }
  parts <- leaves(expr)
  is_code <- function(x) {
    scope <- list(data = source$data, env = argument$env)
    (is.name(x) || picks_column(x)) && NROW(peek(x, scope)) > 1
  }
  groups <- !role %in% known_roles()$numbers
  if (groups && length(parts) > 1 && all(vapply(parts, is_code, NA))) {
    names <- vapply(parts, text_of, "")
    refuse(
      "OptionError",
      role, " = ", text_of(expr), " would do arithmetic on the columns' values. ",
      if (role == "groups") sprintf("For two-way clusters write ~ %s + %s. ", names[1], names[2]),
      "For each combination write interaction(", toString(names), "), and for arithmetic I(...)."
    )
  }
}

unbracketed <- function(expr) if (calls(expr, "(")) unbracketed(expr[[2]]) else expr

formula_parts <- function(value, role) {
  # A weight may be computed in brackets. Among groupings they only bracket a formula's terms.
  open <- if (role %in% known_roles()$numbers) identity else unbracketed
  found <- lapply(summands(open(value[[2]])), open)
  if (length(value) != 2 || any(vapply(found, calls, NA, operators))) {
    refuse(
      "OptionError",
      role, " takes columns, as ~ a does, and got ", text_of(value), ". For each combination of ",
      "two, write ~ interaction(a, b)."
    )
  }
  found
}

role_vectors <- function(role, value, expr, source) {
  text <- if (is.language(expr)) text_of(expr) else role
  if (role == "groups" && is.matrix(value)) {
    value <- as.data.frame(value)
  }
  vectors <- if (is.data.frame(value) || identical(class(value), "list")) value else list(value)
  if (length(vectors) > 1) {
    text <- if (is.null(names(vectors))) paste(role, seq_along(vectors)) else names(vectors)
  }
  lapply(seq_along(vectors), function(place) {
    whole <- settle_missing(vectors[[place]])
    if (has_labels(whole)) {
      whole <- answers_of(whole, text[place], source)
    }
    list(
      text = text[place], values = source$align(whole, role), reads = all.vars(expr),
      whole = function() source$own(whole)
    )
  })
}

option_tokens <- function(option, argument, source, enter) {
  expr <- argument$expr
  bare <- if (calls(expr, "c")) as.list(expr)[-1] else list(expr)
  if (length(bare) > 0 && all(vapply(bare, is_column, NA, source))) {
    return(unlist(lapply(bare, function(name) c("+", enter(name)))))
  }
  timed <- option %in% c("negative_outcomes", "pre_outcome")
  if (timed && any(vapply(bare, calls, NA, "Surv"))) {
    named <- lapply(bare, function(x) if (is.character(x)) as.name(x) else x)
    return(control_tokens(Reduce(function(a, b) call("+", a, b), named), enter, source))
  }
  value_tokens(option, argument_value(argument, source), timed, source, enter)
}

# Of an option given as a value: a formula, a list of those, or names. A `timed` one may be Surv().
value_tokens <- function(option, value, timed, source, enter) {
  is_terms <- function(x) inherits(x, "formula") && length(x) == 2 && !"." %in% all.vars(x)
  if (is_terms(value)) {
    return((if (timed) control_tokens else tokens_of)(value[[2]], enter, source))
  }
  if (timed && is.list(value) && length(value) > 0 && all(vapply(value, is_terms, NA))) {
    return(unlist(lapply(value, function(x) c(",", control_tokens(x[[2]], enter, source)))))
  }
  name_tokens(option, value, timed, source, enter)
}

name_tokens <- function(option, value, timed, source, enter) {
  if (!is.null(value) && (!is.character(value) || anyNA(value))) {
    refuse("OptionError", option, " must name columns, as ~ a + log(b) or c(\"a\", \"b\") does.")
  }
  # A name is never parsed: terms such as log(z) come in a formula.
  unlist(lapply(value, function(name) {
    if (timed && !name %in% source$columns && !is.null(expr <- follow_up_call(name))) {
      return(c(",", control_tokens(expr, enter, source), ","))
    }
    require_column(name, source, option)
    c("+", enter(as.name(name)))
  }))
}

# A control outcome may have follow-up of its own: Surv(time, event), or count + offset(log(years)).
control_tokens <- function(expr, enter, source) {
  offsets <- split_offsets(expr)
  censored <- split_terms(offsets$rest, "Surv")
  if (length(c(offsets$found, censored$found)) == 0) {
    return(tokens_of(expr, enter, source))
  }
  each <- lapply(summands(offsets$rest), function(term) {
    if (!calls(term, "Surv")) {
      return(c("+", bracketed(term, enter, source)))
    }
    parts <- written_parts(term)
    parts <- parts[intersect(c("entry", "time", "outcome"), names(parts))]
    c("+", sprintf("Surv(%s)", toString(vapply(parts, enter, ""))))
  })
  added <- lapply(offsets$found, function(x) c("+", sprintf("offset(%s)", enter(x))))
  unlist(c(each, added))
}

# Such a term as text, if it calls nothing but those functions and comparisons. Otherwise NULL.
follow_up_call <- function(text) {
  expr <- tryCatch(str2lang(text), error = function(error) NULL)
  allowed <- c("Surv", "offset", "log", "+", "-", "/", "==", ">", ">=", "(")
  is_plain <- function(x) {
    known <- is.call(x) && is.name(x[[1]]) && calls(x, allowed)
    !is.call(x) || (known && all(vapply(as.list(x)[-1], is_plain, NA)))
  }
  if (any(c("Surv", "offset") %in% all.names(expr)) && is.call(expr) && is_plain(expr)) expr
}

is_column <- function(expr, source) is.name(expr) && text_of(expr) %in% source$columns

treatment_text <- function(argument, variables) {
  terms <- c(names(variables), unlist(lapply(variables, `[[`, "reads")))
  if (is.language(argument$expr) && text_of(argument$expr) %in% terms) {
    return(text_of(argument$expr))
  }
  value <- argument_value(argument, list())
  if (inherits(value, "formula") && length(value) == 2) {
    return(text_of(value[[2]]))
  }
  if (!is.null(value) && !(is.character(value) && length(value) == 1 && !is.na(value))) {
    refuse("OptionError", "treatment must be the name of one term of the formula.")
  }
  value
}
