# Results side by side, for a paper.

krcd_table <- function(..., format = "data.frame", crude = TRUE) {
  fits <- list(...)
  if (length(fits) == 1 && is.list(fits[[1]]) && !is.object(fits[[1]])) {
    fits <- fits[[1]]
  }
  formats <- c("data.frame", "latex", "html", "markdown", "csv")
  if (length(format) != 1 || !format %in% formats) {
    refuse("OptionError", "format must be one of ", toString(dQuote(formats, FALSE)), ".")
  }
  if (length(fits) == 0) {
    refuse("OptionError", "krcd_table() got no result. Pass some from krcd_test().")
  }
  heads <- sprintf("(%d)", seq_along(fits))
  named <- which(nzchar(names(fits)))
  heads[named] <- names(fits)[named]
  if (anyDuplicated(heads)) {
    refuse("OptionError", "Two results are named ", heads[anyDuplicated(heads)], ". Rename one.")
  }
  for (place in seq_along(fits)) {
    check_class(fits[[place]], paste("Column", heads[place]), "krcd", "krcd_test()")
  }
  found <- ask_python(
    "table",
    fits = unname(lapply(fits, to_repeat)), names = heads, crude = crude
  )
  if (format == "data.frame") found$cells else found$texts[[format]]
}
