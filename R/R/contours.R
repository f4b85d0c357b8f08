# Contours of the adjusted estimate, and where the test would have seen the confounder.

plot.krcd_sensitivity <- function(x, power = NULL, ..., legend = "auto") {
  if (!is.null(power)) {
    check_same_fit(power, x)
  }
  bounds <- x$bounds[!is.na(x$bounds$estimate), ]
  edge <- function(shares, widest) {
    min(max(1.15 * c(1.5 * x$robustness_value, shares), 0.02), widest)
  }
  # The bias is infinite where the confounder explains all of the treatment.
  right <- edge(c(bounds$r2_treatment, power$table$treatment_share), 0.97)
  top <- edge(c(bounds$r2_outcome, power$table$outcome_share), 1)
  labels <- list(
    main = "The estimate, allowing for a confounder",
    xlab = paste("Confounder's share of residual variance of", x$treatment),
    ylab = paste("Its share of that of", x$outcome),
    xaxs = "i", yaxs = "i", xaxt = "n", yaxt = "n"
  )
  open_panel(c(0, right), c(0, top), labels, ...)
  for (side in 1:2) {
    ticks <- graphics::axTicks(side)
    graphics::axis(side, ticks, percent(ticks), las = 1)
  }
  key <- rbind(draw_contours(x), if (!is.null(power)) draw_seen(power), draw_benchmarks(bounds))
  if (!is.null(legend) && !is.null(key)) {
    of_t <- c(bounds$r2_treatment, power$table$treatment_share)
    draw_key(key, legend, of_t, c(bounds$r2_outcome, power$table$outcome_share))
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

percent <- function(share) paste0(signif(100 * share, 6), "%")

# Each draw_ function returns its rows of the legend.
key_row <- function(text, col, lty = 0, pch = NA, size = 1) data.frame(text, col, lty, pch, size)

# "auto" is the place that hides the fewest of the points `x`, `y` and their labels.
draw_key <- function(key, place, x, y) {
  draw <- function(place, plot) {
    graphics::legend(
      place,
      legend = key$text, col = key$col, lty = key$lty, pch = key$pch, pt.cex = key$size, cex = 0.8,
      bg = "white", box.col = "grey80", inset = 0.01, plot = plot
    )$rect
  }
  hidden <- function(place) {
    box <- draw(place, FALSE)
    near <- graphics::par("cxy")
    across <- abs(x - box$left - box$w / 2) < box$w / 2 + near[1]
    sum(across & abs(y - box$top + box$h / 2) < box$h / 2 + near[2])
  }
  if (identical(place, "auto")) {
    places <- c("topright", "topleft", "right", "bottomright", "left")
    place <- places[which.min(vapply(places, hidden, 1))]
  }
  draw(place, TRUE)
}

draw_contours <- function(x) {
  corner <- pmax(pmin(graphics::par("usr")[c(2, 4)], c(0.995, 1)), 1e-6)
  # Squared steps, since the contours bend most near the axes.
  steps <- seq(0, 1, length.out = 150)^2
  of_t <- steps * corner[1]
  of_y <- steps * corner[2]
  estimates <- x$estimate + x$direction * outer(of_t, of_y, krcd_bias, sensitivity = x)
  zero <- grDevices::contourLines(of_t, of_y, estimates, levels = 0)
  if (length(zero) > 0) {
    along <- order(zero[[1]]$x)
    graphics::polygon(
      c(zero[[1]]$x[along], corner[1]), c(zero[[1]]$y[along], corner[2]),
      col = "#f9ece6", border = NA
    )
  }
  # The far corner runs off to infinity, and would take every level.
  ends <- c(x$estimate, estimates[126, 126])
  levels <- pretty(ends, 7)
  levels <- levels[abs(levels) > 1e-9 * abs(diff(ends))]
  # contour() leaves many of these unlabelled. Each is labelled where it meets one ray.
  for (line in grDevices::contourLines(of_t, of_y, estimates, levels = levels)) {
    graphics::lines(line, col = "grey60", lwd = 0.7)
    at <- which.min(abs(line$y / corner[2] - 0.6 * line$x / corner[1]))
    level <- format(line$level)
    graphics::text(line$x[at], line$y[at], level, col = "grey30", cex = 0.7, pos = 4, offset = 0.3)
  }
  graphics::box(bty = "l")
  if (length(zero) > 0) {
    graphics::lines(zero[[1]], col = alarm, lty = 2, lwd = 2)
    key_row("Erases the estimate", alarm, lty = 2)
  }
}

# Everything at least as strong, both ways, as a planted confounder that was found.
draw_seen <- function(power) {
  tried <- power$table[power$table$treatment_share > 0 & power$table$outcome_share > 0, ]
  found <- tried[tried$detection >= power$target, ]
  seen <- paste(power$shape, "one is seen", percent(power$target), "of the time")
  shade <- grDevices::adjustcolor(ink, 0.2)
  if (nrow(found) > 0) {
    found <- found[order(found$treatment_share), ]
    across <- rep(c(found$treatment_share, 1), each = 2)
    up <- c(1, rep(cummin(found$outcome_share), each = 2), 1)
    graphics::polygon(across, up, col = shade, border = NA)
  }
  if (nrow(tried) > 0) {
    place <- list(x = tried$treatment_share, y = tried$outcome_share)
    graphics::points(place, pch = 3, col = ink, cex = 0.8)
    rates <- percent(round(tried$detection, 2))
    graphics::text(place, labels = rates, pos = 1, col = ink, cex = 0.7)
  }
  if (nrow(found) == 0) {
    return(key_row(paste("No", seen), ink, pch = 3))
  }
  key_row(paste("A", seen), shade, pch = 15, size = 2)
}

draw_benchmarks <- function(bounds) {
  if (nrow(bounds) == 0) {
    return(NULL)
  }
  names <- unique(bounds$benchmark)
  marks <- rep_len(c(16, 17, 15, 1, 2, 0, 5), length(names))
  place <- list(x = bounds$r2_treatment, y = bounds$r2_outcome)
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
  key_row(paste("Multiples of", names), "black", pch = marks)
}
