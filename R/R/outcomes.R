# What describes an outcome: Surv(), cbind(), offset() and the family. R takes them apart, and
# Python judges the parts.

# The expressions of the `outcome`, and of its `time` or its `failures` if it has either.
outcome_parts <- function(source) {
  expr <- source$formula[[2]]
  text <- text_of(expr)
  if (calls(expr, c("Surv", "cbind")) && is.null(source$held[[text]])) {
    return(written_parts(expr))
  }
  values <- source$held[[text]] <- variable_of(expr, source)
  censored <- inherits(values, "Surv")
  if (!censored && !(is.matrix(values) && ncol(values) == 2)) {
    return(list(outcome = expr))
  }
  columns <- if (censored) c(outcome = 2, time = 1) else c(outcome = 1, failures = 2)
  if (censored) {
    check_censoring(values, text)
  }
  # A column that holds both parts has no names for them.
  parts <- tryCatch(written_parts(expr), krcd_error = function(error) NULL)
  for (part in names(columns)) {
    if (is.null(parts[[part]])) {
      own <- if (censored) c("time", "status") else 1:2
      parts[[part]] <- as.name(paste0(text, "[, ", own[columns[[part]]], "]"))
    }
    source$held[[text_of(parts[[part]])]] <- unclass(values)[, columns[[part]]]
  }
  parts
}

# Surv() is never called, so survival need not be attached, and no code of an event is lost.
written_parts <- function(expr) {
  if (calls(expr, c("Surv", "cbind"))) {
    expr[[1]] <- as.name(if (calls(expr, "Surv")) "Surv" else "cbind")
    lapply(ask_python("outcome_parts", text = text_of(expr)), str2lang)
  }
}

check_censoring <- function(times, text) {
  type <- attr(times, "type")
  if (length(attr(times, "states")) > 1) {
    not_built("competing_risks", text)
  }
  if (!type %in% c("right", "mright")) {
    not_built(if (endsWith(type, "counting")) "delayed_entry" else "censoring", text)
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
