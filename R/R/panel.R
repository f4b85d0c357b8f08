# One panel in base graphics, from the description that Python's own plots are drawn from: see
# krcd/present/plots/panel.py. Nothing here knows what a plot is about.

small <- 0.75 # of the legend and the labels
shapes <- rbind(
  circle = c(21, 1), diamond = c(23, 0.9), square = c(22, 1), up = c(24, 0.8), down = c(25, 0.8),
  plus = c(3, 0.7), thick_plus = c(8, 0.7), cross = c(4, 0.7)
)
colnames(shapes) <- c("pch", "cex")

# The user's graphical parameters, in `...`, win over the description. `legend` is "auto" for the
# margin above the plot, where it hides no point, a place inside, or NULL.
draw_panel <- function(panel, ..., legend = "auto") {
  given <- list(...)
  axes <- list(x = panel_axis(panel, "x", given$xlim), y = panel_axis(panel, "y", given$ylim))
  marks <- lapply(panel$marks, on_axes, axes)
  key <- Filter(function(mark) !is.null(mark$legend), marks)
  words <- utils::modifyList(
    list(main = panel$title, xlab = panel$x$label, ylab = panel$y$label),
    given[intersect(names(given), c("main", "xlab", "ylab"))]
  )
  above <- identical(legend, "auto") && length(key) > 0
  columns <- key_columns(key, panel$legend_columns)
  key_lines <- if (above) small * ceiling(length(key) / columns) + 0.3 else 0
  depth <- c(tick_lines(axes$x, 1), tick_lines(axes$y, 2)) + 0.9
  lines <- vapply(words[c("xlab", "ylab")], count_lines, 1)
  before <- graphics::par("mar")
  graphics::par(mar = pmax(before, c(depth + lines + 0.3, key_lines + 1.9, 0)))
  on.exit(restore_margins(before))
  frame <- list(
    x = NA, xlim = axes$x$limits, ylim = axes$y$limits, xaxs = axes$x$style, yaxs = axes$y$style,
    type = "n", axes = FALSE, ann = FALSE
  )
  given <- given[setdiff(names(given), c(names(words), "xlim", "ylim"))]
  do.call(graphics::plot.default, utils::modifyList(frame, given), quote = TRUE)
  graphics::title(sub = given$sub)
  draw_axis(axes$x, 1)
  draw_axis(axes$y, 2)
  graphics::box(bty = "l")
  # A label is centred on the plot, and may reach to the figure's nearer edge.
  margins <- graphics::par("mai")
  room <- graphics::par("pin") + 1.9 * c(min(margins[c(2, 4)]), min(margins[c(1, 3)]))
  below <- depth[1] + lines[1] - 1
  graphics::title(xlab = words$xlab, line = below, cex.lab = fitting(words$xlab, room[1]))
  graphics::title(ylab = words$ylab, line = depth[2], cex.lab = fitting(words$ylab, room[2]))
  draw_title(words$main, key_lines)
  taken <- marker_boxes(marks)
  paths <- lapply(Filter(function(mark) mark$kind == "line", marks), in_inches)
  for (mark in marks) {
    if (mark$kind == "label") {
      taken <- place_label(mark, taken, paths)
    } else {
      draw_mark[[mark$kind]](mark)
    }
  }
  if (length(key) > 0 && !is.null(legend)) {
    draw_key(key, if (!above) legend, if (above) columns else 1)
  }
}

# The coordinates are stretched to match, so that what the user adds to the plot is in its place.
restore_margins <- function(margins) {
  drawn <- graphics::par(c("plt", "usr"))
  graphics::par(mar = margins)
  from <- c(1, 1, 3, 3)
  scale <- diff(drawn$usr)[from] / diff(drawn$plt)[from]
  graphics::par(usr = drawn$usr + scale * (graphics::par("plt") - drawn$plt))
}

# The size, up to `most`, at which `text` is no wider than `room` inches.
fitting <- function(text, room, most = 1, ...) {
  min(most, room / max(0, graphics::strwidth(text, "inches", ...)))
}

count_lines <- function(text) {
  if (is.character(text)) length(strsplit(text[1], "\n", fixed = TRUE)[[1]]) else 1
}

# An axis with its `limits` and `at`, the places of its ticks, on the scale that `to` gives.
panel_axis <- function(panel, name, limits) {
  axis <- panel[[name]]
  axis$to <- switch(axis$scale, linear = identity, log = log10, sqrt = function(x) sqrt(pmax(x, 0)))
  limits <- if (is.null(limits)) axis$limits else limits
  axis$style <- if (is.null(limits)) "r" else "i"
  if (is.null(limits)) {
    shown <- Filter(function(mark) !mark$kind %in% c("label", "remark"), panel$marks)
    values <- axis$to(as.numeric(unlist(lapply(shown, `[`, paste0(name, c("", "2"))))))
    axis$limits <- if (any(is.finite(values))) range(values, finite = TRUE) else 0:1
  } else {
    axis$limits <- axis$to(limits)
  }
  ticks <- axis$ticks
  if (is.null(ticks)) {
    span <- range(axis$limits)
    ticks <- switch(axis$scale,
      linear = pretty(span), log = grDevices::axisTicks(span, TRUE), sqrt = pretty(span)^2
    )
    ticks <- ticks[abs(axis$to(ticks) - mean(span)) <= 0.55 * diff(span)]
  }
  axis$at <- axis$to(as.numeric(ticks))
  if (is.null(axis$names)) {
    axis$names <- prettyNum(signif(as.numeric(ticks), 10), big.mark = ",")
  }
  axis
}

# A mark's coordinates as places on the axes. A remark's are parts of the panel.
on_axes <- function(mark, axes) {
  for (name in c("x", "x2", "y", "y2")) {
    to <- if (mark$kind == "remark") identity else axes[[substr(name, 1, 1)]]$to
    mark[[name]] <- to(as.numeric(mark[[name]]))
  }
  mark
}

# The lines of margin that an axis's tick labels take.
tick_lines <- function(axis, side) {
  widest <- max(0, graphics::strwidth(axis$names, "inches", 0.85)) / graphics::par("csi")
  room <- 0.45 * graphics::par("fin")[3 - side] / graphics::par("csi")
  if (side == 1 && !axis$slanted) 1.2 else min(widest * c(0.75, 1)[side] + 0.3, room)
}

draw_axis <- function(axis, side) {
  names <- as.character(axis$names)
  style <- list(side, axis$at, las = 1, cex.axis = 0.85, tcl = -0.3, mgp = c(3, 0.55, 0))
  if (side == 2) {
    # Names of rows shrink to fit, and are never left out for want of room as numbers may be.
    each <- graphics::par("pin")[2] / max(length(names), 1) / graphics::par("csi")
    style$cex.axis <- fitting(names, graphics::par("mai")[2] - 0.15, min(0.85, 1.2 * each))
    style$gap.axis <- -1
  }
  do.call(graphics::axis, c(style, list(labels = if (axis$slanted) FALSE else names)))
  if (axis$slanted) {
    below <- graphics::par("usr")[3] - 0.5 * graphics::par("cxy")[2]
    graphics::text(axis$at, below, names, srt = 45, adj = 1, cex = 0.85, xpd = NA)
  }
}

# The inches from the plot's left edge to the figure's right.
room_across <- function() graphics::par("fin")[1] - graphics::par("mai")[2] - 0.05

draw_title <- function(text, key_lines) {
  size <- fitting(text, room_across(), 1.05, font = 2)
  graphics::title(text, line = key_lines + 0.6, adj = 0, cex.main = size, xpd = NA)
}

marker_style <- function(mark) {
  if (is.null(mark$shape)) {
    return(list(pch = NA, cex = 1, bg = NA))
  }
  shape <- shapes[mark$shape, ]
  fill <- if (mark$hollow) "white" else mark$colour
  list(pch = shape[["pch"]], cex = shape[["cex"]] * mark$size / 5.4, bg = fill)
}

# R's unit of width is 0.75 points.
line_style <- function(mark) list(col = mark$colour, lty = mark$dash, lwd = mark$width / 0.75)

shade_of <- function(mark) grDevices::adjustcolor(mark$colour, mark$opacity)

draw_markers <- function(mark) {
  # A whole marker is not cut at the edge, so one beyond the limits must be left out.
  usr <- graphics::par("usr")
  within <- function(x, ends) x >= min(ends) & x <= max(ends)
  shown <- which(within(mark$x, usr[1:2]) & within(mark$y, usr[3:4]))
  place <- list(mark$x[shown], mark$y[shown], col = mark$colour, xpd = mark$whole)
  do.call(graphics::points, c(place, marker_style(mark)))
}

draw_mark <- list(
  points = draw_markers,
  line = function(mark) {
    do.call(graphics::lines, c(list(mark$x, mark$y), line_style(mark)))
    draw_markers(mark)
  },
  errors = function(mark) {
    do.call(graphics::segments, c(unname(mark[c("x", "y", "x2", "y2")]), line_style(mark)))
  },
  rule = function(mark) {
    do.call(graphics::abline, c(list(h = mark$y, v = mark$x), line_style(mark)))
  },
  band = function(mark) {
    known <- is.finite(mark$x + mark$y + mark$y2)
    x <- mark$x[known]
    y <- c(mark$y[known], rev(mark$y2[known]))
    graphics::polygon(c(x, rev(x)), y, col = shade_of(mark), border = NA)
  },
  bars = function(mark) {
    graphics::rect(mark$x, mark$y, mark$x2, mark$y2, col = shade_of(mark), border = NA)
  },
  remark = function(mark) {
    place <- list(graphics::grconvertX(mark$x, "npc"), graphics::grconvertY(mark$y, "npc"))
    size <- fitting(mark$text, 0.95 * graphics::par("pin")[1], 0.9)
    graphics::text(place[[1]], place[[2]], mark$text, col = mark$colour, cex = size)
  }
)

# Boxes are rows of a centre and its half-sizes, in inches.
in_inches <- function(mark) {
  cbind(graphics::grconvertX(mark$x, to = "inches"), graphics::grconvertY(mark$y, to = "inches"))
}

marker_boxes <- function(marks) {
  boxes <- lapply(Filter(function(mark) !is.null(mark$shape), marks), function(mark) {
    cbind(in_inches(mark), matrix(0.04, length(mark$x), 2))
  })
  do.call(rbind, c(list(matrix(0, 0, 4)), boxes))
}

# Draw a label at the free place that meets the fewest lines, and add its box to those `taken`.
place_label <- function(mark, taken, paths = list()) {
  sizes <- c(graphics::strwidth, graphics::strheight)
  half <- vapply(sizes, function(size) size(mark$text, "inches", small), 1) / 2 + 0.015
  edges <- in_inches(list(x = graphics::par("usr")[1:2], y = graphics::par("usr")[3:4]))
  places <- in_inches(mark)
  centres <- do.call(c, lapply(seq_len(nrow(places)), function(row) {
    lapply(mark$sides, function(side) places[row, ] + side * (half + 0.045))
  }))
  free <- Filter(function(centre) {
    inside <- all(centre - half >= edges[1, ] & centre + half <= edges[2, ])
    near <- function(k) abs(taken[, k] - centre[k]) < taken[, k + 2] + half[k]
    isTRUE(inside) && !any(near(1) & near(2), na.rm = TRUE)
  }, centres)
  if (length(free) == 0) {
    return(taken)
  }
  met <- vapply(free, function(centre) sum(vapply(paths, meets, TRUE, centre, half)), 1)
  centre <- free[[which.min(met)]]
  x <- graphics::grconvertX(centre[1] + -1:1 * half[1], "inches")
  y <- graphics::grconvertY(centre[2] + -1:1 * half[2], "inches")
  if (min(met) > 0) graphics::rect(x[1], y[1], x[3], y[3], col = "white", border = NA)
  graphics::text(x[2], y[2], mark$text, col = mark$colour, cex = small)
  rbind(taken, c(centre, half))
}

# Whether a segment enters a box: neither axis, nor the segment's normal, separates them.
meets <- function(path, centre, half) {
  dx <- diff(path[, 1]) / 2
  dy <- diff(path[, 2]) / 2
  x <- path[-1, 1] - dx - centre[1]
  y <- path[-1, 2] - dy - centre[2]
  near <- abs(x) <= half[1] + abs(dx) & abs(y) <= half[2] + abs(dy)
  any(near & abs(dx * y - dy * x) <= abs(dx) * half[2] + abs(dy) * half[1], na.rm = TRUE)
}

# Fewer columns than were asked for, if those would not fit across the figure.
key_columns <- function(key, columns) {
  widths <- graphics::strwidth(vapply(key, `[[`, "", "legend"), "inches", small)
  max(1, min(columns, length(key), (graphics::par("fin")[1] - 0.9) %/% (max(widths, 0) + 0.4)))
}

draw_key <- function(key, place, columns) {
  entries <- do.call(rbind, lapply(key, function(mark) {
    style <- marker_style(mark)
    if (mark$kind %in% c("band", "bars")) {
      style <- list(pch = 15, cex = 1.8, bg = NA)
      mark$colour <- shade_of(mark)
    }
    dash <- if (mark$kind %in% c("line", "rule", "errors")) mark$dash else "blank"
    data.frame(text = mark$legend, colour = mark$colour, dash = dash, style)
  }))
  across <- columns * (max(graphics::strwidth(entries$text, "inches", small)) + 0.4)
  where <- if (is.null(place)) {
    usr <- graphics::par("usr")
    list(usr[1], usr[4], yjust = 0, bty = "n", xpd = NA)
  } else {
    list(place, inset = 0.01, bg = "white", box.col = "grey80")
  }
  do.call(graphics::legend, c(where, list(
    legend = paste0(entries$text, "  "), col = entries$colour, lty = entries$dash,
    pch = entries$pch, pt.cex = entries$cex, pt.bg = entries$bg, ncol = columns, seg.len = 1.5,
    x.intersp = 0.6, cex = small * min(1, room_across() / across)
  )))
}
