# A formula's operators and variables, and which columns each variable reads.

as_model <- function(model, env) {
  if (is.character(model) && length(model) == 1) {
    # R cannot parse Python's [t ~ z], and reads (t ~ z) in its place.
    text <- sub("([~+]\\s*)\\[(.*~[^]]*)\\]", "\\1(\\2)", model)
    parsed <- tryCatch(str2lang(text), error = function(error) NULL)
    model <- if (calls(parsed, "~")) eval(parsed, env)
  }
  if (inherits(model, "fixest_multi")) {
    refuse("OptionError", "This holds several models. Pass one, as in models[[1]].")
  }
  if (!is_fitted(model) && is.call(tryCatch(stats::getCall(model), error = function(error) NULL))) {
    refuse_model(model)
  }
  if (!is_fitted(model) && !(inherits(model, "formula") && length(unclass(model)) == 3)) {
    refuse(
      "FormulaError",
      "The first argument must be a formula such as outcome ~ treatment + covariates, ",
      "or a fitted model."
    )
  }
  if (inherits(model, "formula")) with_first_stage(model) else model
}

# fixest's y ~ x | firm | t ~ z becomes y ~ t + x | firm, whose attribute "first_stage" is t ~ z.
with_first_stage <- function(formula) {
  is_stage <- function(expr) calls(unbracketed(expr), "~") && length(unbracketed(expr)) == 3
  bars <- function(expr) if (calls(expr, "|")) c(bars(expr[[2]]), expr[[3]]) else list(expr)
  joined <- function(parts, by) Reduce(function(a, b) call(by, a, b), parts)
  plain <- unclass(formula)
  left <- plain[[2]]
  parts <- bars(plain[[3]])
  if (is_stage(left)) {
    parts <- bars(left[[3]])
    last <- length(parts)
    if (last == 1 || is_stage(left[[2]])) {
      refuse("FormulaError", "The formula has two ~. Write instruments as y ~ x | t ~ z.")
    }
    parts[[last]] <- call("~", parts[[last]], plain[[3]])
    left <- left[[2]]
  }
  terms <- summands(parts[[1]])
  stages <- Filter(is_stage, c(terms, parts[-1]))
  if (length(stages) == 0) {
    return(formula)
  }
  if (length(stages) > 1) {
    refuse("FormulaError", "The formula gives instruments twice. Write y ~ x | t1 + t2 ~ z1 + z2.")
  }
  stage <- unbracketed(stages[[1]])
  stage[[2]] <- joined(bars(stage[[2]]), "+")
  right <- joined(c(stage[[2]], Filter(Negate(is_stage), terms)), "+")
  right <- joined(c(right, Filter(Negate(is_stage), parts[-1])), "|")
  found <- eval(call("~", left, right), environment(formula))
  structure(found, first_stage = stage, written = text_of(plain))
}

# The terms of a sum, as a list.
summands <- function(expr) {
  found <- list()
  while (calls(expr, "+") && length(expr) == 3) {
    found <- c(expr[[3]], found)
    expr <- expr[[2]]
  }
  c(expr, found)
}

opens_with_dot <- function(right) {
  terms <- if (calls(right, "|")) right[[2]] else right
  all.vars(split_terms(split_terms(terms, "offset")$rest, "strata")$rest)[1] %in% "."
}

summed_names <- function(expr) vapply(Filter(is.name, summands(expr)), text_of, "")

# The terms before a |, and the fixed effects after it. As in fixest, firm^year is one factor.
split_effects <- function(right) {
  if (!calls(right, "|")) {
    return(list(right = right, effects = NULL))
  }
  crossed <- function(expr) {
    if (identical(expr, quote(.)) || (calls(expr, "[") && !picks_column(expr))) {
      ask_python("check_effect", words = text_of(expr))
    }
    if (!calls(expr, c(operators, "("))) {
      return(expr)
    }
    head <- if (calls(expr, "^")) quote(`:`) else expr[[1]]
    as.call(c(head, lapply(as.list(expr)[-1], crossed)))
  }
  both <- intersect(summed_names(right[[2]]), summed_names(right[[3]]))
  if (length(both) > 0) {
    sides <- lapply(as.list(right)[-1], function(side) vapply(summands(side), text_of, ""))
    parts <- list(do.call(intersect, sides), do.call(setdiff, sides), do.call(setdiff, rev(sides)))
    sums <- vapply(parts, paste, "", collapse = " + ")
    spelt <- if (all(nzchar(sums))) sprintf("%s | %s ~ %s", sums[1], sums[2], sums[3])
    refuse(
      "FormulaError",
      both[1], " is on both sides of the |. What follows the | is fixed effects, so name it once. ",
      "For instruments write the right side as ", c(spelt, "x | t ~ z")[1], "."
    )
  }
  list(right = right[[2]], effects = crossed(right[[3]]))
}

calls <- function(expr, names) {
  if (!is.call(expr)) {
    return(FALSE)
  }
  head <- expr[[1]]
  if (is.call(head) && identical(head[[1]], quote(`::`))) {
    head <- head[[3]]
  }
  is.name(head) && as.character(head) %in% names
}

text_of <- function(expr) {
  if (is.name(expr)) as.character(expr) else paste(trimws(deparse(expr, 500)), collapse = " ")
}

operators <- c("+", "-", "*", "/", ":", "^", "%in%")

# Operators as they are, and each variable as the token that `enter` gives it.
tokens_of <- function(expr, enter, source) {
  sums <- list()
  # A loop, since a long sum nests too deeply for recursion.
  while (calls(expr, c("+", "-")) && length(expr) == 3) {
    sums <- c(list(expr), sums)
    expr <- expr[[2]]
  }
  first <- term_tokens(expr, enter, source)
  rest <- lapply(sums, function(sum) c(text_of(sum[[1]]), bracketed(sum[[3]], enter, source)))
  c(first, unlist(rest))
}

bracketed <- function(expr, enter, source) {
  tokens <- tokens_of(expr, enter, source)
  if (calls(expr, operators)) c("(", tokens, ")") else tokens
}

term_tokens <- function(expr, enter, source) {
  refuse_special(expr, source)
  if (identical(expr, quote(.)) || (is.numeric(expr) && length(expr) == 1 && expr %in% 0:1)) {
    return(as.character(expr))
  }
  if (calls(expr, "(")) {
    return(c("(", tokens_of(expr[[2]], enter, source), ")"))
  }
  if (!calls(expr, operators)) {
    return(enter(expr))
  }
  operator <- as.character(expr[[1]])
  left <- bracketed(expr[[2]], enter, source)
  if (length(expr) == 2) {
    return(c(operator, left))
  }
  if (operator == "^") {
    return(if (length(left) == 1 && left != ".") left else c(left, "^", text_of(expr[[3]])))
  }
  right <- bracketed(expr[[3]], enter, source)
  if (operator == "%in%") {
    return(c(left, rbind(":", grep("^v", right, value = TRUE))))
  }
  c(left, operator, right)
}

refuse_special <- function(expr, source = NULL) {
  if (calls(expr, c("|", "||"))) {
    refuse(
      "FormulaError",
      "Cannot read the | in ", text_of(expr), ". Write fixed effects after one bar, as in ",
      "y ~ t + x | firm + year, clusters as groups = g and instruments as y ~ x | t ~ z."
    )
  }
  if (calls(expr, "offset")) {
    refuse("FormulaError", text_of(expr), " must be added as a term of its own, with one argument.")
  }
  frailties <- paste0("frailty", c("", ".gamma", ".gaussian", ".t"))
  if (isTRUE(source$censored) && calls(expr, c("tt", frailties))) {
    not_built(if (calls(expr, "tt")) "time_transform" else "frailty", text_of(expr))
  }
  if (isTRUE(source$censored) && calls(expr, "strata")) {
    refuse(
      "FormulaError",
      text_of(expr), " must be added as a term of its own, with only its factors: strata(a, b)."
    )
  }
  if (isTRUE(source$censored) && calls(expr, c("pspline", "ridge"))) {
    refuse(
      "FormulaError",
      text_of(expr), " has a penalty, which krcd does not fit. Write its columns plainly, or ",
      "through splines::ns(). The flexible estimate allows for curves by itself."
    )
  }
  # Evaluated, the terms that describe a design in survival and aov() would be plain columns.
  if (calls(expr, c("cluster", "strata", "Error", frailties)) && length(expr) > 1) {
    like <- call(if (calls(expr, "strata")) "strata" else "cluster", expr[[2]])
    ask_python("foreign_term", words = c(text_of(expr), text_of(like)))
  }
  if (is_varying_slope(expr, source)) {
    ask_python("foreign_term", words = rep(text_of(expr), 2))
  }
}

# fixest's region[x]. R would index the one column by the other, and say nothing.
is_varying_slope <- function(expr, source) {
  calls(expr, c("[", "[[")) && is_column(expr[[2]], source) &&
    is.null(dim(peek(expr[[2]], source))) && any(all.vars(expr[-2]) %in% source$columns)
}

# Calls that read other rows. Each counts as a stored column would, and is judged by its values.
across_rows <- c("lag", "lead", "shift", "diff", "ave", "cumsum", "cumprod", "cummin", "cummax")

# The columns whose value on a row enters `expr` on that row, as a list of expressions.
reads_of <- function(expr, source) {
  if (is.name(expr)) {
    return(if (nzchar(as.character(expr)) && !is_constant(expr, source)) list(expr))
  }
  if (!is.call(expr) || calls(expr, c("::", "function"))) {
    return(list())
  }
  if (calls(expr, across_rows) || picks_column(expr)) {
    return(if (!is_constant(expr, source)) list(expr))
  }
  arguments <- as.list(expr)[-1]
  # As in poly(x, 2, raw = T).
  flags <- nzchar(names(arguments)) & vapply(arguments, is_flag, NA, source)
  arguments <- arguments[setdiff(seq_along(arguments), which(flags))]
  unique(do.call(c, lapply(unname(arguments), reads_of, source)))
}

picks_column <- function(expr) {
  calls(expr, c("$", "@", "[[")) || (calls(expr, "[") && length(expr) == 4)
}

peek <- function(expr, source) {
  tryCatch(suppressWarnings(eval(expr, source$data, source$env)), error = function(error) NULL)
}

# Whether `expr` is T or F, with no column or variable of that name to hide TRUE and FALSE.
is_flag <- function(expr, source) {
  named <- is.name(expr) && as.character(expr) %in% c("T", "F")
  named && !as.character(expr) %in% source$columns &&
    identical(peek(expr, source), eval(expr, baseenv()))
}

is_constant <- function(expr, source) {
  if (text_of(expr) %in% source$columns || is_flag(expr, source)) {
    return(FALSE)
  }
  value <- peek(expr, source)
  !is.null(value) && NROW(value) < source$n
}
