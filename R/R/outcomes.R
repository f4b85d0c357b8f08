# What describes an outcome: Surv(), cbind(), offset() and the family. R takes them apart, and
# Python judges the parts.

# The expressions of the `outcome`, and of its `time` and `entry` or its `failures` if it has them.
outcome_parts <- function(source) {
  expr <- source$formula[[2]]
  if (calls(expr, c("Hist", "Event", "Crisk"))) {
    not_built("fine_gray", text_of(expr))
  }
  written <- calls(expr, c("Surv", "cbind")) && is.null(source$held[[text_of(expr)]])
  parts <- if (written) written_parts(expr) else held_parts(expr, source)
  if (is.null(parts$time)) {
    return(parts)
  }
  settle_times(parts, source)
  c(parts, status_part(parts$outcome, source))
}

# The parts of an outcome that is one column: a Surv object, or a matrix of two counts.
held_parts <- function(expr, source) {
  text <- text_of(expr)
  values <- source$held[[text]] <- variable_of(expr, source)
  censored <- inherits(values, "Surv")
  if (!censored && !(is.matrix(values) && ncol(values) == 2)) {
    return(list(outcome = expr))
  }
  if (censored && !sub("^m", "", attr(values, "type")) %in% c("right", "counting")) {
    not_built("censoring", text)
  }
  last <- ncol(values)
  columns <- c(outcome = 1, failures = 2)
  if (censored) {
    columns <- c(outcome = last, time = last - 1, entry = if (last == 3) 1)
  }
  own <- if (censored) c(if (last == 3) c("start", "stop") else "time", "status") else 1:2
  # A column that holds the parts has no names for them.
  parts <- tryCatch(written_parts(expr), krcd_error = function(error) NULL)
  for (part in names(columns)) {
    if (is.null(parts[[part]])) {
      parts[[part]] <- as.name(paste0(text, "[, ", own[columns[[part]]], "]"))
    }
    source$held[[text_of(parts[[part]])]] <- unclass(values)[, columns[[part]]]
  }
  states <- attr(values, "states")
  if (length(states) > 1) {
    levels <- make.unique(c("censored", states))
    status <- factor(unclass(values)[, last], 0:length(states), levels)
    source$held[[text_of(parts$outcome)]] <- status
  }
  parts
}

# A difftime keeps its own unit, as in Surv(). An interval must not end before it starts.
settle_times <- function(parts, source) {
  texts <- vapply(c(parts$entry, parts$time), text_of, "")
  times <- lapply(c(parts$entry, parts$time), variable_of, source)
  # A fitted model holds plain numbers, so their unit is looked up in its data.
  given <- if (is.null(source$model)) times[[length(times)]] else peek(parts$time, source)
  if (inherits(given, "difftime")) {
    unit <- source$time_unit <- units(given)
    in_unit <- function(x) if (inherits(x, "difftime")) as.double(x, units = unit) else x
    times <- lapply(times, in_unit)
    source$notes <- union(source$notes, paste0(text_of(parts$time), " is measured in ", unit, "."))
  }
  source$held[texts] <- times
  alike <- length(times) == 2 && identical(class(times[[1]]), class(times[[2]]))
  if (alike && is.null(source$model)) {
    ends <- lapply(times, function(x) if (is.numeric(unclass(x))) as.vector(unclass(x)) else NA)
    rows <- which(ends[[1]] - ends[[2]] > 1e-7 * abs(ends[[2]]))
    if (length(rows) > 0) {
      names <- if (is.data.frame(source$data)) row.names(source$data) else seq_len(source$n)
      ask_python("reversed_intervals", words = c(texts, take_rows(names, source$rows)[rows]))
    }
  }
}

# The one column from which an event such as status == 2 is computed, if it is at hand.
status_part <- function(event, source) {
  reads <- if (is.call(event)) tryCatch(reads_of(event, source), error = function(error) NULL)
  if (length(reads) != 1 || identical(reads[[1]], event)) {
    return(NULL)
  }
  values <- tryCatch(variable_of(reads[[1]], source), error = function(error) NULL)
  if (is.atomic(values) && length(values) > 0 && is.null(dim(values))) list(status = reads[[1]])
}

# The factors inside each strata() of a censored outcome, and the other terms.
split_strata <- function(right, source) {
  terms <- split_terms(right, "strata")
  inside <- lapply(terms$found, function(term) {
    if (!is.null(source$held[[text_of(term)]])) { # a fitted model has crossed them
      return(list(term))
    }
    if (length(term) == 1 || !is.null(names(term))) refuse_special(term, source)
    as.list(term)[-1]
  })
  list(rest = terms$rest, found = unlist(inside))
}

# Surv() is never called, so survival need not be attached, and no code of an event is lost.
written_parts <- function(expr) {
  if (calls(expr, c("Surv", "cbind"))) {
    expr[[1]] <- as.name(if (calls(expr, "Surv")) "Surv" else "cbind")
    lapply(ask_python("outcome_parts", text = text_of(expr)), str2lang)
  }
}

not_built <- function(model, text) ask_python("not_built", words = c(model, text))

# The terms of a sum that call `name`, as `found`, and the `rest` of it.
split_terms <- function(expr, name) {
  found <- list()
  kept <- list()
  while (calls(expr, c("+", "-")) && length(expr) == 3) {
    if (calls(expr, "+") && calls(expr[[3]], name)) {
      found <- c(expr[[3]], found)
    } else {
      kept <- c(expr, kept)
    }
    expr <- expr[[2]]
  }
  if (calls(expr, name)) {
    found <- c(expr, found)
    expr <- 1
  }
  for (sum in kept) {
    expr <- as.call(list(sum[[1]], expr, sum[[3]]))
  }
  list(rest = expr, found = found)
}

# What is inside each offset(), and the other terms.
split_offsets <- function(right) {
  terms <- split_terms(right, "offset")
  inside <- lapply(terms$found, function(term) {
    if (length(term) != 2) refuse_special(term)
    term[[2]]
  })
  list(rest = terms$rest, found = inside)
}

# The family as an option. Python refuses a name with a link in it, as it fits no other links.
family_setting <- function(family) {
  read <- read_family(family)
  usual <- c(binomial = "logit", poisson = "log", gaussian = "identity")
  odd <- !is.null(read$link) && read$family %in% names(usual) && read$link != usual[read$family]
  if (odd) paste0(read$family, " with the ", read$link, " link") else read$family
}

# A family in any of the ways that glm() takes one, as its name, its link and whether it is quasi.
read_family <- function(family) {
  if (is.function(family)) {
    family <- tryCatch(family(), error = function(error) "<function>")
  }
  if (!inherits(family, "family") && !(is.character(family) && length(family) == 1)) {
    return(list(family = family))
  }
  name <- if (is.character(family)) family else tolower(sub("[(].*", "", family$family))
  plain <- sub("^quasi(.)", "\\1", name)
  list(family = plain, link = if (!is.character(family)) family$link, quasi = plain != name)
}
