# Written by R/embed.sh from the files in R/R. Edit those.

# The exported functions. Their help pages are in man/.

krcd_test <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"), ...,
                      treatment = NULL, method = "adaptive", kernel = NULL, degree = NULL,
                      coef0 = NULL, bandwidth = NULL, n_basis = NULL, ridge = NULL,
                      standardize = NULL, cov_type = NULL, groups = NULL, weights = NULL,
                      instruments = NULL, alpha = 0.05, missing = NULL, progress = NULL,
                      keep_data = TRUE) {
  options <- list(
    method = method, kernel = kernel, degree = degree, coef0 = coef0, bandwidth = bandwidth,
    n_basis = n_basis, ridge = ridge, standardize = standardize, cov_type = cov_type,
    alpha = alpha, progress = progress
  )
  refuse_unknown(substitute(list(...)), names(formals(krcd_test)))
  design <- design_from_call(base::environment(), parent.frame())
  fit <- ask_python(
    "test",
    design = design, options = plain_options(options), keep_data = keep_data, kernel = kernel
  )
  with_origin(fit, "krcd_test", match.call(), kernel)
}

krcd_hausman <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
                         ..., instruments = NULL, entity = NULL, treatment = NULL, cov_type = NULL,
                         groups = NULL, weights = NULL, alpha = 0.05, missing = NULL) {
  refuse_unknown(substitute(list(...)), names(formals(krcd_hausman)))
  design <- design_from_call(base::environment(), parent.frame())
  ask_python("hausman", design = design, options = list(cov_type = cov_type, alpha = alpha))
}

krcd_compare <- function(formula, data = NULL, subset = NULL, na.action = getOption("na.action"),
                         ..., instruments = NULL, entity = NULL, environment = NULL,
                         treatment = NULL, cov_type = NULL, groups = NULL, weights = NULL,
                         alpha = 0.05, missing = NULL, keep_data = TRUE) {
  refuse_unknown(substitute(list(...)), names(c(formals(krcd_compare), formals(krcd_test))))
  # Without base::, the lookup would force the argument `environment`.
  design <- design_from_call(base::environment(), parent.frame())
  options <- list(cov_type = cov_type, alpha = alpha, ...)
  kernel <- options[["kernel"]]
  comparison <- ask_python(
    "compare",
    design = design, options = plain_options(options), keep_data = keep_data, kernel = kernel
  )
  own <- comparison$results[["krcd"]]
  comparison$results$krcd <- with_origin(own, "krcd_compare", match.call(), kernel)
  comparison
}

krcd_power <- function(fit, strengths = NULL, shape = "skewed", noise = "gaussian", runs = 100,
                       seed = 0, progress = NULL) {
  check_class(fit, "fit", "krcd", "krcd_test()")
  options <- list(shape = shape, noise = noise, runs = runs, seed = seed, progress = progress)
  ask_python(
    "power",
    fit = to_repeat(fit), options = options, kernel = fit[["kernel"]],
    strengths = if (is.data.frame(strengths)) as.matrix(strengths) else unname(strengths)
  )
}

krcd_report <- function(fit, path, power = NULL, comparison = NULL) {
  if (inherits(fit, "krcd_comparison") && !is.null(fit$results[["krcd"]])) {
    comparison <- fit
    fit <- comparison$results$krcd
  }
  check_class(fit, "fit", "krcd", "krcd_test()")
  if (!is.character(path) || length(path) != 1 || is.na(path)) {
    refuse("OptionError", "path must be the name of one file, such as \"report.html\".")
  }
  if (!is.null(power)) {
    check_class(power, "power", "krcd_power", "krcd_power()")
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
    r_call = fit[["r_call"]], kernel = kernel
  )
  invisible(path)
}

krcd_simulated_study <- function(n = 2000, confounded = FALSE, seed = 0) {
  ask_python("simulated_study", options = list(n = n, confounded = confounded, seed = seed))
}

refuse_unknown <- function(dots, known) {
  given <- as.list(dots)[-1]
  if (length(given) > 0 && (is.null(names(given)) || !all(nzchar(names(given))))) {
    refuse("OptionError", "An option has no name. Write it as name = value.")
  }
  if (!all(names(given) %in% known)) {
    ask_python("require_options", given = names(given), known = setdiff(known, "..."))
  }
}

check_class <- function(x, name, class, maker) {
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

# What Python needs to fit a saved result again.
to_repeat <- function(result) {
  unclass(result)[names(result) %in% c("study", "options", "p.value")]
}

# Requests to Python. They cross as bytes, through whichever `call_python` is in force.

# The same number as in krcd/rbridge/service.py.
protocol <- 1

ask_python <- function(action, ..., kernel = NULL) {
  request <- to_bytes(list(protocol = protocol, action = action, ...))
  bytes <- call_python(request, if (is.function(kernel)) kernel_on_bytes(kernel))
  if (!is.raw(bytes)) {
    refuse("Interrupted", "The computation was interrupted.")
  }
  reply <- unserialize(bytes)
  for (words in reply[["warnings"]]) {
    warning(warningCondition(words, class = "krcd_warning"))
  }
  if (!is.null(reply[["error"]])) {
    refuse(reply$error$kind, reply$error$message)
  }
  reply[["value"]]
}

# Python's DataError is the condition krcd_data_error, and so on.
refuse <- function(kind, ...) {
  class <- paste0("krcd_", tolower(gsub("([a-z])([A-Z])", "\\1_\\2", kind)))
  stop(errorCondition(paste0(...), kind = kind, class = c(class, "krcd_error")))
}

to_bytes <- function(x) serialize(plain_data(x), NULL, xdr = FALSE, version = 2)

# Vectors and lists alone, in UTF-8, with no attribute but a list's names and a matrix's shape.
plain_data <- function(x) {
  if (is.list(x)) {
    items <- lapply(unclass(x), plain_data)
    return(if (is.null(names(x))) items else stats::setNames(items, enc2utf8(names(x))))
  }
  if (is.character(x) || is.factor(x)) {
    return(enc2utf8(as.character(x)))
  }
  if (!typeof(x) %in% c("NULL", "logical", "integer", "double")) {
    return(paste0("<", class(x)[1], ">"))
  }
  if (!all(names(attributes(x)) == "dim")) {
    attributes(x) <- list(dim = dim(x))
  }
  x
}

kernel_on_bytes <- function(kernel) {
  function(bytes) {
    rows <- unserialize(bytes)
    to_bytes(tryCatch(
      list(value = as.matrix(kernel(rows$a, rows$b))),
      error = function(error) list(error = conditionMessage(error))
    ))
  }
}

# A function stays in R, where Python calls it back.
plain_options <- function(options) {
  if (is.function(options[["kernel"]])) {
    options$kernel <- "callable"
  }
  options
}

# Each kind of R column as doubles, with NA for whatever R counts as missing.

describe_column <- function(x, labelled = FALSE) {
  if (inherits(x, "error")) {
    return(list(kind = "unusable", why = conditionMessage(x)))
  }
  if (is.data.frame(x) && all(vapply(x, is.numeric, NA))) {
    x <- as.matrix(x)
  }
  if (inherits(x, c("Date", "POSIXt", "difftime"))) {
    return(describe_time(x))
  }
  if (inherits(x, "integer64")) {
    x <- from_integer64(x)
  }
  usable <- c("logical", "integer", "double", if (NCOL(x) == 1) "character")
  if (!typeof(x) %in% usable || length(dim(x)) > 2) {
    why <- paste0("it holds values of type ", typeof(x), ". Give each row one number or label.")
    return(list(kind = "unusable", why = why))
  }
  if (is.factor(x) || is.character(x)) describe_categories(x) else describe_numbers(x, labelled)
}

describe_numbers <- function(x, labelled) {
  values <- as.double(unclass(x))
  if (NCOL(x) > 1) {
    return(list(kind = "matrix", values = matrix(values, nrow(x), ncol(x))))
  }
  labels <- if (labelled && inherits(x, "haven_labelled")) attr(x, "labels", exact = TRUE)
  labels <- labels[!is.na(labels)]
  if (length(labels) > 0) {
    return(list(kind = "labelled", values = values, codes = labels, labels = names(labels)))
  }
  list(kind = if (is.logical(x)) "logical" else "number", values = values)
}

describe_time <- function(x) {
  if (inherits(x, "difftime")) {
    return(list(kind = "duration", values = as.double(x, units = "secs")))
  }
  if (inherits(x, "Date")) {
    return(list(kind = "date", values = 86400 * as.double(x)))
  }
  list(kind = "time", values = as.double(as.POSIXct(x)))
}

describe_categories <- function(x) {
  if (is.factor(x)) {
    # After addNA(), NA is a level like any other.
    levels <- make.unique(replace(as.character(levels(x)), is.na(levels(x)), "<NA>"))
    return(list(kind = "factor", values = as.double(unclass(x)), levels = levels))
  }
  x <- enc2utf8(as.vector(unclass(x)))
  levels <- unique(x[!is.na(x)])
  list(kind = "text", values = as.double(match(x, levels)), levels = levels)
}

# Identifiers past 2^53 would merge as doubles, so they become labels.
from_integer64 <- function(x) {
  loadNamespace("bit64")
  text <- as.character(x)
  numbers <- as.double(text)
  if (any(abs(numbers) >= 2^53, na.rm = TRUE)) text else numbers
}

# SPSS declares some codes missing, and arithmetic would forget that.
settle_missing <- function(x) {
  if (!inherits(x, "haven_labelled_spss")) {
    return(x)
  }
  codes <- as.vector(unclass(x))
  range <- attr(x, "na_range")
  absent <- codes %in% attr(x, "na_values")
  if (!is.null(range)) {
    absent <- absent | (codes >= range[1] & codes <= range[2])
  }
  codes[which(absent)] <- NA
  attributes(codes) <- attributes(x)
  codes
}

take_rows <- function(x, rows) {
  if (is.null(rows)) {
    return(x)
  }
  if (length(dim(x)) == 2) {
    return(x[rows, , drop = FALSE])
  }
  # The packages of these two classes may not be loaded, and then `[` would lose the class.
  if (inherits(x, "integer64")) {
    return(from_integer64(x)[rows])
  }
  if (inherits(x, "haven_labelled")) {
    return(structure(unclass(x)[rows], class = class(x), labels = attr(x, "labels", exact = TRUE)))
  }
  x[rows]
}

# Everything that Python needs to build a study: see krcd/rbridge/design.py.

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

# A formula's operators and variables, and which columns each variable reads.

as_model <- function(model, env) {
  if (is.character(model) && length(model) == 1) {
    parsed <- tryCatch(str2lang(model), error = function(error) NULL)
    model <- if (calls(parsed, "~")) eval(parsed, env)
  }
  if (!inherits(model, "lm") && !(inherits(model, "formula") && length(unclass(model)) == 3)) {
    refuse(
      "FormulaError",
      "The first argument must be a formula such as outcome ~ treatment + covariates, ",
      "or a fitted lm or glm."
    )
  }
  model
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
tokens_of <- function(expr, enter) {
  sums <- list()
  # A loop, since a long sum nests too deeply for recursion.
  while (calls(expr, c("+", "-")) && length(expr) == 3) {
    sums <- c(list(expr), sums)
    expr <- expr[[2]]
  }
  first <- term_tokens(expr, enter)
  rest <- lapply(sums, function(sum) c(as.character(sum[[1]]), bracketed(sum[[3]], enter)))
  c(first, unlist(rest))
}

bracketed <- function(expr, enter) {
  tokens <- tokens_of(expr, enter)
  if (calls(expr, operators)) c("(", tokens, ")") else tokens
}

term_tokens <- function(expr, enter) {
  refuse_special(expr)
  if (identical(expr, quote(.)) || (is.numeric(expr) && length(expr) == 1 && expr %in% 0:1)) {
    return(as.character(expr))
  }
  if (calls(expr, "(")) {
    return(c("(", tokens_of(expr[[2]], enter), ")"))
  }
  if (!calls(expr, operators)) {
    return(enter(expr))
  }
  operator <- as.character(expr[[1]])
  left <- bracketed(expr[[2]], enter)
  if (length(expr) == 2) {
    return(c(operator, left))
  }
  if (operator == "^") {
    return(if (length(left) == 1 && left != ".") left else c(left, "^", text_of(expr[[3]])))
  }
  right <- bracketed(expr[[3]], enter)
  if (operator == "%in%") {
    return(c(left, rbind(":", grep("^v", right, value = TRUE))))
  }
  c(left, operator, right)
}

refuse_special <- function(expr) {
  if (calls(expr, c("|", "||"))) {
    refuse(
      "FormulaError",
      "Cannot read the | in ", text_of(expr), ". Write fixed effects as + factor(g), clusters as ",
      "groups = g and instruments as instruments = ~ z."
    )
  }
  if (calls(expr, "offset")) {
    refuse_offset()
  }
}

refuse_offset <- function() {
  refuse(
    "FormulaError",
    "The test has no offset. Give a formula with that variable as a covariate, or take it into ",
    "the outcome, as in I(y - baseline) or I(count / exposure)."
  )
}

# The columns whose value on a row enters `expr` on that row, as a list of expressions.
reads_of <- function(expr, source) {
  if (is.name(expr)) {
    return(if (nzchar(as.character(expr)) && !is_constant(expr, source)) list(expr))
  }
  if (!is.call(expr) || calls(expr, c("::", "function"))) {
    return(list())
  }
  if (calls(expr, c("lag", "lead", "shift")) || picks_column(expr)) {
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

# Methods for results. They only rearrange what Python wrote, so they work without it.

print.krcd <- function(x, ...) {
  print_test(x, c(x$conclusion, x$caveats, x$notes), ...)
}

print.krcd_hausman <- function(x, ...) print_test(x, c(x$conclusion, x$notes), ...)

print_test <- function(x, paragraphs, digits = getOption("digits"), ...) {
  figures <- c(x$statistic, x$parameter)
  shown <- vapply(figures, format, "", digits = max(1, digits - 2))
  p <- format.pval(x$p.value, digits = max(1, digits - 3))
  # The overall p-value allows for every test, so it is not that of the statistic alone.
  label <- if (length(x[["alpha_shares"]]) > 1) "overall p-value" else "p-value"
  line <- c(paste(names(figures), "=", shown), paste(label, sub("^(?!<)", "= ", p, perl = TRUE)))
  writeLines(c("", paste0("\t", x$method), "", paste0("data:  ", x$data.name)))
  writeLines(c(strwrap(paste(line, collapse = ", ")), ""))
  if (!is.null(x[["estimates"]])) {
    print(x$estimates, digits = max(1, digits - 2))
    writeLines("")
  }
  for (paragraph in paragraphs) {
    writeLines(c(strwrap(paragraph), ""))
  }
  invisible(x)
}

print.summary.krcd <- function(x, ...) {
  writeLines(x[["text"]])
  invisible(x)
}

print.krcd_comparison <- print.summary.krcd

print.krcd_power <- print.summary.krcd

summary.krcd <- function(object, top = 10, ...) {
  one_number <- is.numeric(top) && length(top) == 1 && !is.na(top)
  if (is.null(top) || (one_number && top >= length(object$zvalues))) {
    object$text <- object$text_all
  } else if (!one_number || top != 10) {
    object$text <- ask_python(
      "summary",
      fit = to_repeat(object), top = top, kernel = object[["kernel"]]
    )
  }
  object$coefficients <- as.matrix(object$table[-1])
  summary.krcd_hausman(object)
}

summary.krcd_hausman <- function(object, ...) {
  structure(unclass(object)[!names(object) %in% c("study", "text_all")], class = "summary.krcd")
}

summary.krcd_comparison <- summary.krcd_hausman

summary.krcd_power <- summary.krcd_hausman

coef.krcd <- function(object, ...) stats::setNames(object$params, object$table$basis)

nobs.krcd <- function(object, ...) object$nobs

nobs.krcd_hausman <- nobs.krcd

nobs.krcd_comparison <- nobs.krcd

as.data.frame.krcd <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$table, row.names = row.names)
}

as.data.frame.krcd_power <- as.data.frame.krcd

as.data.frame.krcd_comparison <- function(x, row.names = NULL, optional = FALSE, ...) {
  as.data.frame(x$tests, row.names = row.names)
}

tidy.krcd <- function(x, component = c("zscores", "tests"), ...) {
  if (match.arg(component) == "tests") {
    return(as_tidy(data.frame(test = row.names(x$tests), x$tests)))
  }
  as_tidy(data.frame(
    term = as.character(x$table$basis), estimate = x$params, std.error = x$bse,
    statistic = x$zvalues, p.value = x$pvalues, adj.p.value = x$pvalues_bonferroni
  ))
}

tidy.krcd_hausman <- function(x, ...) {
  as_tidy(data.frame(
    statistic = x$statistic, as.list(x$parameter), p.value = x$p.value, method = x$method
  ))
}

tidy.krcd_comparison <- function(x, ...) as_tidy(x$tests)

tidy.krcd_power <- function(x, ...) as_tidy(x$table)

glance.krcd <- function(x, ...) {
  or_na <- function(value) c(value, NA_real_)[1]
  as_tidy(data.frame(
    statistic = x$statistic, p.value = x$p.value, parameter = x$parameter, reject = x$reject,
    strength = or_na(x[["strength"]]$estimate), strength.lower = or_na(x[["strength"]]$lower),
    method = x$options$method, cov_type = x$options$cov_type, nobs = x$nobs,
    n_dropped = x$n_dropped
  ))
}

as_tidy <- function(table) {
  names(table)[names(table) == "pvalue"] <- "p.value"
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

# Base graphics, from the bins and limits that a result holds.

ink <- "#1f5a96"
alarm <- "#c2410c"
band <- "#cfdff0"

plot.krcd <- function(x, which = c("zscores", "trace"), ...) {
  which <- match.arg(which, several.ok = TRUE)
  if (NROW(x[["trace"]]) == 0) {
    which <- setdiff(which, "trace")
  }
  if (length(which) == 0) {
    refuse("OptionError", "This result has no trace. Only method = \"adaptive\" fits one.")
  }
  if (length(which) == 2) {
    before <- graphics::par(mfrow = c(1, 2))
    on.exit(graphics::par(before))
  }
  for (panel in which) {
    if (panel == "zscores") plot_zscores(x, ...) else plot_trace(x, ...)
  }
  invisible(x)
}

# Empty axes. The user's graphical parameters win over the defaults.
open_panel <- function(x, y, defaults, ...) {
  shared <- list(x = range(x), y = range(y, finite = TRUE), type = "n", las = 1, bty = "l")
  do.call(graphics::plot.default, utils::modifyList(c(shared, defaults), list(...)), quote = TRUE)
}

plot_zscores <- function(fit, ...) {
  z <- fit$zvalues
  limits <- c(-1, 1) * c(fit[["critical_value"]], Inf)[1]
  labels <- list(
    main = "z-scores and Bonferroni limits",
    xlab = if (is.null(fit$options[["kernel"]])) "Landmark" else "Kernel coefficient",
    ylab = "z-score"
  )
  open_panel(seq_along(z), c(z, limits, -1, 1), labels, ...)
  graphics::abline(h = 0, col = "grey70")
  graphics::abline(h = limits, col = alarm, lty = 2)
  beyond <- abs(z) > limits[2]
  graphics::points(z, pch = ifelse(beyond, 17, 16), col = ifelse(beyond, alarm, ink))
}

plot_trace <- function(fit, ...) {
  bins <- fit$trace
  bars <- bins$residual + outer(bins$residual_se, c(-2, 2))
  edges <- bins$fitted + outer(bins$fitted_se, c(-2, 2))
  labels <- list(
    main = "Trace, with 2 standard errors",
    xlab = paste0("Unexplained part of ", fit$treatment, " (SD)"),
    ylab = paste("Residual of", fit$outcome)
  )
  open_panel(bins$v, c(bars, edges), labels, ...)
  graphics::polygon(c(bins$v, rev(bins$v)), c(edges[, 1], rev(edges[, 2])), col = band, border = NA)
  graphics::abline(h = 0, col = "grey70")
  graphics::lines(bins$v, bins$fitted, col = ink, lwd = 2)
  graphics::segments(bins$v, bars[, 1], bins$v, bars[, 2], col = "grey45")
  graphics::points(bins$v, bins$residual, pch = 16, cex = 0.8)
}

plot.krcd_power <- function(x, ...) {
  table <- x$table
  equal <- all(table$treatment_share == table$outcome_share)
  at <- if (equal) table$treatment_share else seq_len(nrow(table))
  labels <- list(
    main = paste("Detection of a", x$shape, "confounder"),
    xlab = paste0("Its share of residual variance", if (!equal) " (treatment / outcome)"),
    ylab = "Share of runs that reject",
    xaxt = if (equal) "s" else "n"
  )
  open_panel(at, 0:1, labels, ...)
  if (!equal) {
    graphics::axis(1, at, paste0(table$treatment_share, "/", table$outcome_share))
  }
  graphics::abline(h = c(x$alpha, x$target), col = c("grey45", alarm), lty = c(3, 2))
  bars <- pmin(pmax(table$detection + outer(table$mc_error, c(-2, 2)), 0), 1)
  graphics::segments(at, bars[, 1], at, bars[, 2], col = "grey45")
  graphics::lines(at, table$detection, type = if (equal) "o" else "p", pch = 16, col = ink, lwd = 2)
  invisible(x)
}

# Where a formula's variables come from: the data, or a fitted model.
#
# A source is an environment with the `formula`, the `data` and its `columns`, the formula's `env`,
# the count `n` of rows, the count already `dropped`, and two functions. `variable(expr)` gives a
# variable on the chosen rows, and `align(values, text)` puts any other vector on those rows.

as_data <- function(data) {
  if (is.matrix(data)) {
    data <- as.data.frame(data)
  }
  if (!is.null(data) && !is.list(data) && !is.environment(data)) {
    refuse("DataError", "The data is a ", class(data)[1], ". Pass a data frame.")
  }
  if (is.list(data) && any(vapply(data, inherits, NA, "haven_labelled_spss"))) {
    data <- structure(lapply(data, settle_missing), row.names = attr(data, "row.names"))
  }
  data
}

require_column <- function(name, source, option = NULL) {
  columns <- as.character(names(source$data))
  if (length(columns) == 0) {
    refuse("FormulaError", "There is no variable '", name, "'. Pass the data that has it as data.")
  }
  if (sum(columns == name, na.rm = TRUE) != 1) {
    ask_python("require_column", columns = columns, name = name, option = option)
  }
}

evaluate <- function(expr, source) {
  for (name in intersect(all.vars(expr), source$columns)) {
    require_column(name, source)
  }
  value <- tryCatch(eval(expr, source$data, source$env), error = function(error) {
    for (read in Filter(is.name, reads_of(expr, source))) {
      if (is.null(peek(read, source))) require_column(text_of(read), source)
    }
    words <- sub("[.]?$", ".", conditionMessage(error))
    refuse("FormulaError", "Cannot compute ", text_of(expr), ": ", words)
  })
  if (is.name(expr) && (is.function(value) || NROW(value) <= 1)) {
    require_column(text_of(expr), source)
  }
  settle_missing(value)
}

refuse_length <- function(values, text, n) {
  refuse(
    "DataError",
    "'", text, "' has ", NROW(values), " values and the data has ", n, " rows. ",
    "Give every input the same rows; missing values are handled for you."
  )
}

formula_source <- function(formula, data, subset, caller) {
  source <- new.env()
  source$formula <- unclass(formula)
  source$opening <- source$formula[[3]]
  source$data <- as_data(data)
  source$columns <- names(source$data)
  source$env <- if (is.null(environment(formula))) caller else environment(formula)
  source$dropped <- 0
  source$labelled <- TRUE
  source$n <- 2 # enough to tell a constant, until the outcome is known
  source$n <- if (is.data.frame(data)) nrow(data) else NROW(evaluate(source$formula[[2]], source))
  rows <- subset_rows(argument_value(subset, source), source$n, data)
  source$align <- function(values, text) {
    if (NROW(values) != source$n) refuse_length(values, text, source$n)
    take_rows(values, rows)
  }
  source$variable <- function(expr) {
    for (read in reads_of(expr, source)) {
      if (is_flag(read, source)) require_column(text_of(read), source)
    }
    source$align(evaluate(expr, source), text_of(expr))
  }
  source
}

subset_rows <- function(subset, n, data) {
  if (is.null(subset)) {
    return(NULL)
  }
  rows <- if (is.character(subset)) {
    match(subset, row.names(data), nomatch = n + 1)
  } else if (is.numeric(subset) || (is.logical(subset) && length(subset) == n)) {
    subset
  }
  if (is.null(rows) || any(rows > n, na.rm = TRUE)) {
    refuse(
      "OptionError",
      "subset must be TRUE or FALSE for each of the ", n, " rows, or give their numbers or names."
    )
  }
  seq_len(n)[rows]
}

fitted_source <- function(fit, data, subset) {
  check_fitted(fit, subset)
  frame <- fit$model
  source <- new.env()
  source$formula <- unclass(stats::formula(fit$terms))
  source$env <- environment(fit$terms)
  source$opening <- written_formula(fit, source)[[3]]
  source$n <- nrow(frame)
  source$dropped <- length(fit$na.action)
  source$labelled <- FALSE # the model took labelled columns as numbers
  source$weights <- stats::model.weights(frame)
  source$weights_text <- if (is.language(fit$call$weights)) text_of(fit$call$weights) else "weights"
  # Fetched only if something outside the model's frame is needed: it may mean reading a file.
  delayedAssign("data", as_data(fitted_data(fit, data, source)), assign.env = source)
  delayedAssign("columns", union(names(source$data), names(frame)), assign.env = source)
  source$align <- function(values, text) {
    if (is.null(source$data) && is.null(fit$call$subset) && NROW(values) == source$n) {
      return(values)
    }
    rows <- fitted_rows(fit, source)
    if (NROW(values) == attr(rows, "n")) {
      return(take_rows(values, rows))
    }
    if (NROW(values) != source$n) refuse_length(values, text, attr(rows, "n"))
    values
  }
  known <- vapply(as.list(attr(fit$terms, "variables"))[-1], text_of, "")
  source$variable <- function(expr) {
    place <- match(text_of(expr), known)
    if (is.na(place)) source$align(evaluate(expr, source), text_of(expr)) else frame[[place]]
  }
  source
}

check_fitted <- function(fit, subset) {
  if (!class(fit)[1] %in% c("lm", "glm", "aov", "negbin")) {
    refuse(
      "OptionError",
      "A fitted ", class(fit)[1], " may hold clusters or a design that the test would miss. ",
      "Give its formula and data, with groups and weights where they apply."
    )
  }
  if (is.null(fit[["model"]])) {
    refuse("OptionError", "The model kept no rows. Fit it with model = TRUE, or give its formula.")
  }
  if (!is.null(stats::model.offset(fit$model))) {
    refuse_offset()
  }
  if (!is.null(subset$expr)) {
    refuse("OptionError", "A fitted model has its own rows. Give subset to lm() or glm().")
  }
}

# The terms have lost a leading ".", which leaves the treatment unsaid.
written_formula <- function(fit, source) {
  written <- fit$call$formula
  if (is.name(written)) {
    written <- get0(as.character(written), source$env)
  }
  if (calls(written, "~") && length(written) == 3) written else source$formula
}

fitted_data <- function(fit, data, source) {
  if (!is.null(data)) {
    return(data)
  }
  if (is.list(fit[["data"]])) {
    return(fit[["data"]])
  }
  found <- tryCatch(eval(fit$call$data, source$env), error = function(error) NULL)
  if (is.list(found) || is.environment(found)) found
}

# The model's rows within its data, once that is seen to be the data it was fitted to.
fitted_rows <- function(fit, source) {
  frame <- fit$model
  outcome <- peek(source$formula[[2]], source)
  names <- attr(source$data, "row.names")
  if (is.null(names)) {
    names <- if (is.null(names(outcome))) seq_len(NROW(outcome)) else names(outcome)
  }
  rows <- match(attr(frame, "row.names"), names)
  same <- function(place) {
    expr <- attr(fit$terms, "variables")[[place + 1]]
    bare <- function(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
    (place > 1 && !is.name(expr)) ||
      identical(bare(take_rows(peek(expr, source), rows)), bare(frame[[place]]))
  }
  places <- seq_len(length(attr(fit$terms, "variables")) - 1)
  if (anyNA(rows) || !all(vapply(places, same, NA))) {
    refuse(
      "DataError",
      "The data that the model was fitted to has changed or cannot be found, so its other ",
      "columns cannot be matched to the model's rows. Pass it as data, or fit the model again."
    )
  }
  structure(rows, n = length(names))
}
