# The plot methods. Python describes each panel, and panel.R draws it.

plot.krcd <- function(x, which = c("zscores", "trace"), ...) {
  plots <- plots_of(x)
  # A plot's second panel is named as in balance_2.
  kinds <- sub("_[0-9]+$", "", names(plots))
  which <- if (missing(which)) intersect(which, kinds) else sub("^forest$", "measures", which)
  chosen <- unique(kinds)[pmatch(which, unique(kinds), duplicates.ok = TRUE)]
  if (length(which) == 0 || anyNA(chosen)) {
    refuse(
      "OptionError",
      "This result has no ", c(which[is.na(chosen)], "such")[1], " plot. Its plots are ",
      toString(dQuote(unique(kinds), FALSE)), "."
    )
  }
  panels <- do.call(c, lapply(chosen, function(kind) plots[kinds == kind]))
  if (length(panels) > 1) {
    # More than nine would leave no room for their legends, so the rest go on further pages.
    across <- if (length(panels) %in% c(2, 4)) 2 else 3
    before <- graphics::par(mfrow = c(ceiling(min(length(panels), 9) / across), across))
    on.exit(graphics::par(before))
  }
  lapply(panels, draw_panel, ...)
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
