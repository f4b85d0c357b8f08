# Requests to Python. They cross as bytes, through whichever `call_python` is in force.

# The same number as in krcd/data/r/requests.py.
protocol <- 5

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
plain_options <- function(options, designs) {
  if (is.function(options[["kernel"]])) {
    options$kernel <- "callable"
  }
  if (inherits(options[["horizon"]], "difftime")) { # in the follow-up's own unit; dates count days
    unit <- c(designs$each[[1]][["time_unit"]], "days")[1]
    options$horizon <- as.double(options$horizon, units = unit)
  }
  options
}
