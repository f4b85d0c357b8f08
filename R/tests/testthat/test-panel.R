mark <- function(kind, ...) {
  plain <- list(
    kind = kind, colour = "#0072b2", width = 1, dash = "solid", size = 4, hollow = FALSE,
    whole = FALSE, opacity = 0.2
  )
  utils::modifyList(plain, list(...))
}

panel <- function(marks, scale = "linear", limits = NULL) {
  axis <- list(label = "A name", scale = scale, limits = limits, slanted = FALSE)
  list(title = "A title", x = axis, y = axis, marks = marks, legend_columns = 1)
}

test_that("an axis fits the marks, on its own scale", {
  points <- mark("points", x = c(0.1, NA, 100), y = c(1, 2, 10), shape = "circle")
  label <- mark("label", x = 1e6, y = 1e6)
  axis <- panel_axis(panel(list(points, label), "log"), "x", NULL)
  expect_equal(axis$limits, c(-1, 2))
  expect_equal(10^axis$at, as.numeric(axis$names))
  expect_equal(panel_axis(panel(list(), "sqrt", c(0, 0.25)), "y", NULL)$limits, c(0, 0.5))
})

test_that("what the user adds to a plot is in its place, though the margins are restored", {
  withr::local_pdf(NULL)
  entries <- lapply(1:8, function(k) mark("line", x = 0:1, y = 0:1, legend = paste("Line", k)))
  draw_panel(panel(entries, limits = 0:1))
  expect_equal(par("mar"), c(5.1, 4.1, 4.1, 2.1))
  top <- par("fin")[2] - (0.75 * 8 + 2.2) * par("csi")
  expect_equal(grconvertY(0:1, to = "inches"), c(par("mai")[1], top))
})

test_that("a label takes the first free side, or is left out", {
  withr::local_pdf(NULL)
  draw_panel(panel(list(), limits = 0:1))
  label <- mark("label", x = 0.5, y = 0.5, text = "2x", sides = list(c(1, 0), c(-1, 0)))
  taken <- Reduce(function(taken, k) place_label(label, taken), 1:3, marker_boxes(list()))
  expect_equal(sign(taken[, 1] - grconvertX(0.5, to = "inches")), c(1, -1))
})
