# The designs of the survey package, as weights, clusters and strata.

is_survey <- function(x) inherits(x, c("survey.design", "svyrep.design"))

check_survey <- function(design) {
  plain <- "Give svydesign() the clusters, the strata and the final weights alone."
  why <- if (inherits(design, "svyrep.design")) {
    paste("has replicate weights, which the test cannot use.", plain)
  } else if (!inherits(design, "survey.design2") || isTRUE(design$pps)) {
    paste("has two phases or a variance for unequal probabilities, which the test lacks.", plain)
  } else if (!is.null(design$postStrata)) {
    paste(
      "is calibrated, raked or post-stratified, and the test cannot allow for that in its errors.",
      "To take the weights as fixed, give svydesign() weights = weights(design)."
    )
  } else if (!is.data.frame(design$variables)) {
    "holds no variables. Give svydesign() a data frame as data."
  }
  if (!is.null(why)) {
    refuse("DataError", "This survey design ", why)
  }
}

# Give `source`, whose rows before any subset are those of `design`, the design's roles.
adopt_survey <- function(source, design) {
  role <- function(text, values, reads = text) {
    list(text = text, values = source$align(values, text), reads = reads)
  }
  named <- function(columns, otherwise) {
    own <- colnames(columns)
    if (length(own) > 0 && own[1] %in% names(design$variables)) own[1] else otherwise
  }
  weights <- 1 / design$prob
  copies <- columns_like(design$variables, weights)
  reads <- c(copies, columns_like(design$variables, design$prob), design_columns(design))
  name <- c(intersect(colnames(design$allprob), copies), copies, "weights")[1]
  source$roles <- list(weights = role(name, weights, reads))

  clusters <- design$cluster[[1]]
  drawn <- design$fpc$sampsize[, 1]
  # svydesign() numbers the rows of a design that has no clusters.
  if (anyDuplicated(clusters) > 0) {
    source$roles$groups <- role(named(design$cluster, "clusters"), clusters)
  }
  # One stratum gives the survey package's variance, and holds the number of clusters drawn.
  source$roles$strata <- if (design$has.strata) {
    role(named(design$strata, "strata"), design$strata[[1]])
  } else {
    role("the whole sample", rep(1, length(clusters)), NULL)
  }
  source$drawn <- source$align(drawn, "strata")
  if (!is.null(design$fpc$popsize)) {
    source$notes <- c(source$notes, paste(
      "The design's finite population correction is not used: clusters count as drawn with",
      "replacement, which errs towards wider intervals."
    ))
  }
  source$settled <- c("weights", "frequencies", "groups", "strata")
  source
}

# The columns that the parts of a design are named for. Its call is no guide: subset(), update() and
# srvyr each write their own there. A name such as I(1 / p) may have been mangled to I.1.p.
design_columns <- function(design) {
  parts <- list(design$cluster, design$strata, design$allprob, design$fpc$popsize)
  names <- unlist(lapply(parts, colnames))
  columns <- names(design$variables)
  computed <- setdiff(names, c(columns, "weights", "probs", "id", "V1"))
  computed <- paste0(".", make.names(computed), ".")
  within <- function(column) any(grepl(paste0(".", column, "."), computed, fixed = TRUE))
  c(names, Filter(within, columns))
}

columns_like <- function(data, values) {
  same <- function(x) {
    is.numeric(x) && is.null(dim(x)) && isTRUE(abs(unclass(x)[1] / values[1] - 1) < 1e-12) &&
      isTRUE(all.equal(as.double(unclass(x)), unname(values), tolerance = 1e-12))
  }
  names(Filter(same, as.list(data)))
}

# The rows that a survey model used are among those of the design that it keeps.
survey_fit_source <- function(fit, data) {
  design <- fit$survey.design
  if (!is.null(data)) {
    refuse("OptionError", "A fitted survey model has its own design. Leave data out.")
  }
  if (!is.null(fit$call$weights)) {
    refuse(
      "OptionError",
      "This model has weights beside those of its design. Put their product in svydesign()."
    )
  }
  rows <- as.data.frame(design$variables)
  if (inherits(fit, "coxph")) {
    fit$model <- cox_frame(fit, rows)
  }
  # The design of svyglm() has lost its incomplete rows, and a tibble its row names with them.
  if (nrow(rows) == nrow(fit$model)) {
    attr(rows, "row.names") <- attr(fit$model, "row.names")
  }
  source <- adopt_survey(fitted_source(fit, rows), design)
  source$model$cov_type <- if (is.null(design$fpc$popsize)) "cluster" else "finite population"
  source
}

# For each chosen row, the clusters of its stratum before `subset`, or before a model left rows out:
# those chosen are a survey's domain.
drawn_clusters <- function(given, source) {
  if (!is.null(source$drawn) || is.null(given$strata) || !source$partial) {
    return(source$drawn)
  }
  number <- function(x) replace(match(x, unique(x)), is.na(x), NA)
  strata <- number(given$strata$whole())
  clusters <- if (is.null(given$groups)) seq_along(strata) else number(given$groups$whole())
  # Beside a model, a vector may have the model's rows alone.
  if (length(clusters) != length(strata)) {
    return(NULL)
  }
  first <- !is.na(clusters) & !duplicated(strata + as.double(length(strata)) * clusters)
  source$align(tabulate(strata[first], length(strata))[strata], "strata")
}
