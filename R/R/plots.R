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
  at <- if (is.null(fit[["positions"]])) seq_along(z) else fit$positions
  limits <- c(-1, 1) * c(fit[["critical_value"]], Inf)[1]
  labels <- list(
    main = "z-scores and Bonferroni limits",
    xlab = if (!is.null(fit[["positions"]])) {
      paste("Distance above expected of", fit$treatment)
    } else if (is.null(fit$options[["kernel"]])) {
      "Landmark"
    } else {
      "Kernel coefficient"
    },
    ylab = "z-score"
  )
  open_panel(at, c(z, limits, -1, 1), labels, ...)
  graphics::abline(h = 0, col = "grey70")
  graphics::abline(h = limits, col = alarm, lty = 2)
  beyond <- abs(z) > limits[2]
  graphics::points(at, z, pch = ifelse(beyond, 17, 16), col = ifelse(beyond, alarm, ink))
}

plot_trace <- function(fit, ...) {
  bins <- fit$trace
  bars <- bins$residual + outer(bins$residual_se, c(-2, 2))
  edges <- bins$fitted + outer(bins$fitted_se, c(-2, 2))
  labels <- list(
    main = if (length(fit$blind) > 0) "Trace (largely blind)" else "Trace, with 2 standard errors",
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
