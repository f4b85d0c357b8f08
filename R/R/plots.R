# The plot methods. Python describes each panel, and panel.R draws it.

plot.krcd <- function(x, which = c("zscores", "trace"), ...) {
  plots <- plots_of(x)
  if (missing(which)) {
    which <- intersect(which, names(plots))
  }
  places <- pmatch(as.character(which), names(plots), duplicates.ok = TRUE)
  if (length(which) == 0 || anyNA(places)) {
    refuse(
      "OptionError",
      "This result has no ", c(which[is.na(places)], "such")[1], " plot. which takes ",
      toString(dQuote(names(plots), FALSE)), "."
    )
  }
  if (length(which) > 1) {
    before <- graphics::par(mfrow = rev(grDevices::n2mfrow(length(which))))
    on.exit(graphics::par(before))
  }
  lapply(plots[places], draw_panel, ...)
  invisible(x)
}

plot.krcd_power <- function(x, ...) {
  draw_panel(plots_of(x)[[1]], ...)
  invisible(x)
}

plot.krcd_sensitivity <- function(x, power = NULL, ..., xlim = NULL, ylim = NULL, legend = "auto") {
  if (!is.null(power)) {
    check_class(power, "power", "krcd_power", "krcd_power()")
  }
  plots <- plots_of(x, power = to_repeat(power), xlim = xlim, ylim = ylim)
  draw_panel(plots[[1]], ..., legend = legend)
  invisible(x)
}

# A result holds its own plots. Python describes any variant, and those of an earlier release.
plots_of <- function(x, ...) {
  if (!is.null(x[["plots"]]) && all(lengths(list(...)) == 0)) {
    return(x$plots)
  }
  ask_python("plots", result = to_repeat(x), class = class(x)[1], ...)
}
