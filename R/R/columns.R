# Each kind of R column as doubles, with NA for whatever R counts as missing.

describe_column <- function(x, labelled = FALSE) {
  if (inherits(x, "error")) {
    return(list(kind = "unusable", why = conditionMessage(x)))
  }
  if (is.data.frame(x) && all(vapply(x, is.numeric, NA))) {
    x <- as.matrix(x)
  }
  if (inherits(x, c("Date", "POSIXt", "difftime", "Period", "Duration", "Interval"))) {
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

# Seconds in each slot of lubridate's Period, as its period_to_seconds() counts them.
period_slots <- c(minute = 60, hour = 3600, day = 86400, month = 2629800, year = 31557600)

describe_time <- function(x) {
  if (inherits(x, c("Period", "Duration", "Interval"))) {
    seconds <- as.vector(unclass(x))
    for (slot in intersect(names(period_slots), names(attributes(x)))) {
      seconds <- seconds + period_slots[[slot]] * attr(x, slot)
    }
    return(list(kind = "duration", values = as.double(seconds)))
  }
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
  ranged <- if (!is.null(range)) codes[which(codes >= range[1] & codes <= range[2])]
  without_codes(x, c(attr(x, "na_values"), ranged))
}

without_codes <- function(x, absent) {
  codes <- as.vector(unclass(x))
  codes[codes %in% absent] <- NA
  attributes(codes) <- attributes(x)
  codes
}

take_rows <- function(x, rows) {
  if (is.null(rows)) {
    return(x)
  }
  if (inherits(x, "Surv")) { # `[` would lose the class unless survival is loaded
    kept <- attributes(x)[c("type", "class", if (!is.null(attr(x, "states"))) "states")]
    return(do.call(structure, c(list(unclass(x)[rows, , drop = FALSE]), kept)))
  }
  if (length(dim(x)) == 2) {
    return(x[rows, , drop = FALSE])
  }
  # The packages of these two classes may not be loaded, and then `[` would lose the class.
  if (inherits(x, "integer64")) {
    return(from_integer64(x)[rows])
  }
  if (inherits(x, "haven_labelled")) {
    kept <- attributes(x)
    return(`attributes<-`(as.vector(unclass(x))[rows], kept[names(kept) != "names"]))
  }
  x[rows]
}
