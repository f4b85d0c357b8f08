# Contours of the adjusted estimate, and where the test would have seen the confounder.

plot.krcd_sensitivity <- function(x, power = NULL, ..., xlim = NULL, ylim = NULL, legend = "auto") {
  if (!is.null(power)) {
    check_same_fit(power, x)
  }
  planted <- power$table
  planted <- planted[planted$treatment_share > 0 & planted$outcome_share > 0, ]
  view <- contour_view(x, planted, xlim, ylim)
  to <- view$to
  lead <- if (view$rooted) "Partial R-squared (root scale)" else "Confounder's partial R-squared"
  labels <- list(
    main = paste0("The estimate of ", format(x$estimate, digits = 4), ", under a confounder"),
    xlab = paste(lead, "with", x$treatment), ylab = paste(lead, "with", x$outcome),
    xaxs = "i", yaxs = "i", xaxt = "n", yaxt = "n"
  )
  open_panel(to(view$xlim), to(view$ylim), labels, ...)
  for (side in 1:2) {
    ticks <- if (view$rooted) signif(graphics::axTicks(side)^2, 1) else graphics::axTicks(side)
    graphics::axis(side, to(ticks), percent(ticks), las = 1)
  }
  key <- draw_regions(x, power, seen_corners(planted, power$target), view)
  draw_levels(x, view)
  value <- x$robustness_value
  graphics::points(to(value), to(value), pch = 16, col = alarm)
  key <- rbind(key, key_row(paste("Robustness value,", percent(value, 3)), alarm, pch = 16))
  if (NROW(planted) > 0) {
    place <- list(x = to(planted$treatment_share), y = to(planted$outcome_share))
    graphics::points(place, pch = 3, col = ink, cex = 0.8)
    graphics::text(place, labels = percent(planted$detection, 2), pos = 1, col = ink, cex = 0.7)
  }
  key <- rbind(key, draw_benchmarks(x$bounds, to))
  graphics::box(bty = "l")
  if (!is.null(legend)) {
    of_t <- c(value, x$bounds$r2_treatment, planted$treatment_share)
    draw_key(key, legend, to(of_t), to(c(value, x$bounds$r2_outcome, planted$outcome_share)))
  }
  invisible(x)
}

check_same_fit <- function(power, sensitivity) {
  check_class(power, "power", "krcd_power", "krcd_power()")
  # Release 0.1.0 saved no fit_id.
  compared <- c(
    "formula", "outcome", "treatment", "covariates", "groups", "weights", "nobs", "alpha",
    if (!is.null(power[["fit_id"]])) "fit_id"
  )
  if (!identical(unclass(power)[compared], unclass(sensitivity)[compared])) {
    refuse(
      "OptionError",
      "power comes from a fit with other rows, covariates, method or options. ",
      "Call krcd_power() on the fit that krcd_sensitivity() took."
    )
  }
}

# The limits, and the function that takes a share to its place on an axis.
contour_view <- function(x, planted, xlim, ylim) {
  value <- x$robustness_value
  bounds <- x$bounds[!is.na(x$bounds$estimate), ]
  limits <- function(given, name, own, others, widest) {
    if (is.null(given)) {
      return(c(0, max(min(1.2 * max(1.6 * value, own, others), widest), own, 1e-4)))
    }
    if (!is.numeric(given) || length(given) != 2 || !isTRUE(all(given >= 0 & given <= 1))) {
      refuse("OptionError", name, " must be two shares from 0 to 1, such as c(0, 0.3).")
    }
    given
  }
  xlim <- limits(xlim, "xlim", bounds$r2_treatment, planted$treatment_share, 0.99)
  ylim <- limits(ylim, "ylim", bounds$r2_outcome, planted$outcome_share, 1)
  # Square roots keep apart the strengths that would crowd in the corner.
  strongest <- if (nrow(bounds) > 0) c(max(bounds$r2_treatment), max(bounds$r2_outcome)) else value
  rooted <- any(pmin(value, strongest) < 0.08 * c(max(xlim), max(ylim)))
  # The bias is infinite where the confounder explains all of the treatment.
  grid <- min(max(xlim), 0.9999) * seq(0, 1, length.out = 400)[-1]^3
  list(xlim = xlim, ylim = ylim, rooted = rooted, to = if (rooted) sqrt else identity, grid = grid)
}

percent <- function(share, digits = 6) paste0(signif(100 * share, digits), "%")

key_row <- function(text, col, pch, size = 1) data.frame(text, col, pch, size)

# "auto" is the place that hides the fewest of the points `x`, `y` and their labels.
draw_key <- function(key, place, x, y) {
  draw <- function(place, plot) {
    graphics::legend(
      place,
      legend = key$text, col = key$col, pch = key$pch, pt.cex = key$size, cex = 0.75,
      bg = "white", box.col = "grey80", inset = 0.01, plot = plot
    )$rect
  }
  hidden <- function(place) {
    box <- draw(place, FALSE)
    near <- graphics::par("cxy")
    across <- abs(x - box$left - box$w / 2) < box$w / 2 + near[1]
    sum(across & abs(y - box$top + box$h / 2) < box$h / 2 + near[2], na.rm = TRUE)
  }
  if (identical(place, "auto")) {
    places <- c("topright", "topleft", "right", "bottomright", "left")
    place <- places[which.min(vapply(places, hidden, 1))]
  }
  draw(place, TRUE)
}

# The outcome's share at which the bias has this size. It is cut off just above 1.
contour_of <- function(x, of_t, size) pmin((size / krcd_bias(x, of_t, 1))^2, 1.1)

# The planted strengths that were found, and above which none was missed.
seen_corners <- function(planted, target) {
  of_t <- as.numeric(planted$treatment_share)
  of_y <- as.numeric(planted$outcome_share)
  missed <- planted$detection < target
  seen <- vapply(seq_along(of_t), function(k) !any(missed & of_t >= of_t[k] & of_y >= of_y[k]), NA)
  list(of_t = of_t[seen], of_y = of_y[seen])
}

# Returns its rows of the legend, as draw_benchmarks does.
draw_regions <- function(x, power, corners, view) {
  of_t <- sort(c(view$grid, corners$of_t, corners$of_t * (1 - 1e-9)))
  harmful <- contour_of(x, of_t, abs(x$estimate))
  seen <- vapply(of_t, function(share) min(corners$of_y[corners$of_t <= share], 1), 1)
  shade <- function(low, high, colour) {
    graphics::polygon(
      view$to(c(of_t, rev(of_t))), view$to(c(low, rev(high))),
      col = colour, border = NA
    )
  }
  pale <- "#f4dccf"
  shade(pmin(harmful, seen), seen, pale)
  shade(seen, rep(1, length(of_t)), band)
  graphics::lines(view$to(of_t), view$to(harmful), col = alarm, lty = 2, lwd = 2)
  harm <- paste("Could", if (x$reduce) "erase" else "double", "the estimate")
  key <- key_row(paste0(harm, if (!is.null(power)) " unseen"), pale, 15, 2)
  if (is.null(power)) {
    return(key)
  }
  often <- paste(power$shape, "one is seen in", percent(power$target), "of runs")
  if (length(corners$of_t) == 0) {
    return(rbind(key, key_row(paste("Planted: no", often), ink, 3)))
  }
  if (power$false_alarms > power$alpha + 2 * power$table$mc_error[1]) {
    often <- paste0(often, " (", percent(power$false_alarms, 2), " reject with none)")
  }
  rbind(key, key_row(paste("A", often), band, 15, 2))
}

# Round levels that lie evenly over the picture, since even steps would crowd in a corner.
draw_levels <- function(x, view) {
  parts <- seq(0, 0.95, length.out = 16)^(if (view$rooted) 2 else 1)
  along <- x$estimate + x$direction * krcd_bias(x, parts * max(view$grid), parts * max(view$ylim))
  harmful <- x$estimate + x$direction * abs(x$estimate)
  across <- view$to(view$grid)
  for (k in seq(3, 15, 2)) {
    beside <- along[k + c(-1, 1)]
    if (prod(beside - harmful) <= 0) next
    rounded <- c(signif(along[k], 1:6), along[k])
    level <- rounded[abs(rounded - along[k]) <= min(abs(beside - along[k])) / 2][1]
    up <- view$to(contour_of(x, view$grid, abs(level - x$estimate)))
    graphics::lines(across, up, col = "grey60", lwd = 0.7)
    # Labels line up below the diagonal, which the planted confounders take.
    at <- which.min(abs(up / view$to(max(view$ylim)) - 0.6 * across / max(across)))
    place <- list(x = across[at], y = up[at])
    side <- if (place$x > 0.9 * max(across)) 2 else 4
    words <- format(level)
    graphics::text(place, labels = words, col = "grey30", cex = 0.7, pos = side, offset = 0.3)
  }
}

draw_benchmarks <- function(bounds, to) {
  if (nrow(bounds) == 0) {
    return(NULL)
  }
  names <- unique(bounds$benchmark)
  marks <- rep_len(c(17, 15, 16, 2, 0, 1, 5), length(names))
  place <- list(x = to(bounds$r2_treatment), y = to(bounds$r2_outcome))
  # A point on an axis is drawn whole, and one beyond the user's limits not at all.
  usr <- graphics::par("usr")
  place$x[place$x < usr[1] | place$x > usr[2] | place$y < usr[3] | place$y > usr[4]] <- NA
  graphics::points(place, pch = marks[match(bounds$benchmark, names)], xpd = TRUE)
  times <- paste0(signif(bounds$multiple, 6), "x")
  # Where labels would collide, the largest multiple keeps its own.
  size <- c(max(graphics::strwidth(times, cex = 0.8)), 1.2 * graphics::strheight("x", cex = 0.8))
  kept <- integer()
  for (k in order(-bounds$multiple)) {
    close <- abs(place$x[kept] - place$x[k]) < size[1] & abs(place$y[kept] - place$y[k]) < size[2]
    if (any(close, na.rm = TRUE)) times[k] <- "" else kept <- c(kept, k)
  }
  graphics::text(place, labels = times, adj = c(-0.4, -0.2), cex = 0.8, xpd = TRUE)
  asides <- vapply(names, function(name) {
    beyond <- bounds$multiple[bounds$benchmark == name & is.na(bounds$estimate)]
    if (length(beyond) > 0) paste0(" (", signif(min(beyond), 6), "x is impossible)") else ""
  }, "")
  key_row(paste0("Multiples of ", names, asides), "black", marks)
}
