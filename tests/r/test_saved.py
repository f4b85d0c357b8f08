"""What `saveRDS` stored with a release still prints, plots, reports and simulates."""

from pathlib import Path

import pytest

from krcd.number_format import format_pvalue

SAVED = sorted((Path(__file__).parents[1] / "released").glob("*/results.rds"))

SCRIPT = """
paths <- commandArgs(TRUE)
saved <- readRDS(paths[1])
for (name in names(saved$formals)) {
  then <- saved$formals[[name]]
  now <- vapply(formals(get(name)), function(x) paste(deparse(x), collapse = ""), "")
  by_position <- seq_len(match("...", names(then), length(then)))
  if (length(then) == 0) next
  # It is still "linear" wherever that form ran.
  if (name == "krcd_hausman" && "model" %in% names(then)) then[["model"]] <- now[["model"]]
  stopifnot(identical(now[names(then)], then), identical(now[by_position], then[by_position]))
}
saved$formals <- NULL
pdf(NULL)
for (result in Filter(Negate(is.data.frame), saved)) {
  stopifnot(length(capture.output(print(result), print(summary(result)))) > 10)
  stopifnot(nrow(generics::tidy(result)) > 0)
  if (inherits(result, c("krcd", "krcd_power", "krcd_sensitivity"))) plot(result)
}
fit <- saved$test
stopifnot(generics::glance(fit)$p.value == fit$p.value)
shown <- summary(fit, top = 2)$text
stopifnot(grepl(sprintf("%.3f", fit$zvalues[which.max(abs(fit$zvalues))]), shown, fixed = TRUE))
stopifnot(nrow(krcd_power(fit, 0.8, runs = 2)$table) == 2)
krcd_report(fit, file.path(paths[2], "test.html"), power = saved$power)
krcd_report(saved$paper, file.path(paths[2], "paper.html"))
krcd_report(saved$comparison, file.path(paths[2], "comparison.html"))
cat(sprintf("%.17g", c(fit$p.value, saved$paper$p.value, saved$comparison$results$krcd$p.value)))
"""


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.parent.name)
def test_saved_results_keep_their_figures_and_their_methods(rscript, path, tmp_path):
    pvalues = map(float, rscript(SCRIPT, path, tmp_path).split())
    for name, pvalue in zip(("test", "paper", "comparison"), pvalues, strict=True):
        page = (tmp_path / f"{name}.html").read_text(encoding="utf-8")
        assert f"(p = {format_pvalue(pvalue)})" in page


REBUILT = """
saved <- readRDS(commandArgs(TRUE)[1])
reticulate::py_run_string("
import dataclasses, krcd.api.fitting, krcd.rbridge.earlier.effect as effect
def refuse(*arguments, **options): raise AssertionError('fitted again')
krcd.api.fitting.run_test = krcd.compare = refuse
def of_a_later_release(*arguments, adjust=effect.adjust_study):
    fit = adjust(*arguments)
    moved = fit.flexible.estimates.scaled([1.1, 1.2, 0.9])
    other = dataclasses.replace(fit.flexible, estimates=moved)
    return dataclasses.replace(fit, flexible=other)
effect.adjust_study = of_a_later_release")
figures <- function(text) unlist(regmatches(text, gregexpr("-?[0-9]+[.][0-9]+(e-?[0-9]+)?", text)))
holds <- function(now, then) {
  lost <- setdiff(figures(then), figures(now))
  if (length(lost) > 0) stop("lost ", toString(lost), " of\\n", then)
}
page <- function(...) readLines(krcd_report(..., path = tempfile(fileext = ".html")))
refused <- function(use) grepl("It was edited", tryCatch(use, krcd_error = conditionMessage))
tests <- Filter(function(x) inherits(x, "krcd") && any(lengths(x[c("study", "studies")])), saved)
for (fit in c(tests, list(saved$comparison$results$krcd))) {
  again <- krcd:::ask_python("summary", fit = krcd:::to_repeat(fit), top = 1000, full = TRUE)
  holds(again, fit$text_all)
  stopifnot(grepl(paste0("krcd\\\\s", fit$krcd_version), again))
  if (!is.null(fit[["effect"]])) {
    kept <- c("estimate", "std_err", "conf_int", "robustness_value", "robustness_value_alpha")
    stopifnot(all.equal(unclass(krcd_sensitivity(fit))[kept], unclass(fit$effect)[kept]))
  }
}
holds(page(saved$comparison), saved$comparison$text)
holds(page(saved$test), saved$test$hausman$text)
if (!is.null(saved[["controls"]])) {
  fit <- saved$controls
  shown <- page(fit, sensitivity = saved$sensitivity, leave_out = saved$leave_out)
  holds(shown, c(saved$sensitivity$text, fit$effect$reading, fit$negative_controls_reading))
  holds(shown, sprintf("%.3f", saved$leave_out$estimate))
  holds(page(saved$test, sensitivity = saved$linear_sensitivity), saved$linear_sensitivity$text)
  holds(page(saved$controls_comparison), saved$controls_comparison$text)
  holds(page(saved$imputations), saved$imputations$effect$reading)
  # Its shifts are from today's fit, which may differ from the saved one.
  hidden <- krcd_leave_out(fit, "kind")
  holds(page(fit, leave_out = hidden), sprintf("%.3f", hidden$estimate))
  stopifnot(inherits(try(page(saved$test, sensitivity = saved$sensitivity), TRUE), "try-error"))
  fit$effect$estimate <- 1
  saved$binary$study$y <- rev(saved$binary$study$y)
  stopifnot(refused(krcd_sensitivity(fit)), refused(krcd_sensitivity(saved$binary)))
}
saved$test$p.value <- 0.5
stopifnot(refused(summary(saved$test, top = 2)))
"""


@pytest.mark.parametrize("path", SAVED[:2], ids=lambda path: path.parent.name)
def test_an_earlier_result_opens_whole_whatever_todays_fit_would_give(rscript, path):
    rscript(REBUILT, path)


WITH_STATE = """
saved <- readRDS(commandArgs(TRUE)[1])
figures <- function(text) {
  found <- unlist(regmatches(text, gregexpr("-?[0-9]+[.][0-9]+(e-?[0-9]+)?", text)))
  found[!as.numeric(found) %in% 0:1]
}
holds <- function(now, then, name) {
  lost <- setdiff(figures(then), figures(now))
  if (length(lost) > 0) stop(name, " lost ", toString(lost))
}
page <- function(...) readLines(krcd_report(..., path = tempfile(fileext = ".html")))
whole <- intersect("full", names(formals(getS3method("summary", "krcd"))))
whole <- c(list(top = 39), sapply(whole, function(name) TRUE, simplify = FALSE))
pdf(NULL)
for (name in names(Filter(function(x) inherits(x, "krcd"), saved))) {
  fit <- saved[[name]]
  # No text of 39 z-scores was saved, so Python writes it from the state.
  again <- do.call(summary, c(list(fit), whole))$text
  then <- strsplit(fit$text, "\\n")[[1]]
  # A test that could not be made no longer prints its tables of zeros.
  zeros <- all(fit$bse == 0) & grepl(" expected  |^z-scores|^Directed|^Overall", then)
  if (!name %in% commandArgs(TRUE)) holds(again, then[!zeros], name)
  plot(fit, which = unique(sub("_[0-9]+$", "", names(fit$plots))))
  if (!is.null(fit[["measures"]])) stopifnot(nrow(generics::tidy(fit, "measures")) > 0)
}
for (fit in c(saved[c("risks", "rates", "censored", "corrected")], saved$arms$contrasts["c"])) {
  stopifnot(all.equal(krcd_sensitivity(fit, "x")$estimate, fit$effect$estimate))
}
for (fit in saved[c("rates", "censored", "case_control", "fitted_glm", "imputations")]) {
  stopifnot(is.finite(krcd_leave_out(fit, "x")$estimate))
}
stopifnot(nrow(krcd_power(saved$risks, 0.8, runs = 1)$table) == 2)
for (name in c("matched", "imputed_arms", "corrected", "fitted_cox")) {
  stopifnot(any(grepl("<img", page(saved[[name]]))))
}
shown <- page(saved$censored, sensitivity = saved$censored_sensitivity)
holds(shown, saved$censored_sensitivity$text, "censored_sensitivity")
shown <- page(saved$controls, sensitivity = saved$sensitivity, leave_out = saved$leave_out)
holds(shown, c(saved$sensitivity$text, sprintf("%.3f", saved$leave_out$estimate)), "controls")
holds(page(saved$comparison), saved$comparison$text, "comparison")
plot(saved$rate_sensitivity, xlim = c(0, 0.5))
"""
# Results whose text has a figure that is worked out on opening, and that has since been corrected.
CORRECTED = ()


@pytest.mark.parametrize("path", SAVED[2:], ids=lambda path: path.parent.name)
def test_a_result_with_a_state_opens_whole_and_has_its_follow_ups(rscript, path):
    rscript(WITH_STATE, path, *CORRECTED)


def test_todays_result_is_used_again_with_no_fit_unless_it_was_edited(ro, panel, monkeypatch):
    ro.r("""
      kept <- krcd_test(y ~ t + x + z | firm, p, negative_outcomes = early)
      bare <- krcd_test(y ~ t + x + z, p, keep_data = FALSE)
      both <- krcd_compare(y ~ t + x, p, instruments = z, environment = firm)
    """)
    monkeypatch.setattr("krcd.api.fitting.run_test", None)
    ro.r("""local({
      for (fit in list(kept, bare, both$results$krcd)) {
        stopifnot(grepl("The 2 largest", summary(fit, top = 2, full = TRUE)$text))
        stopifnot(krcd_sensitivity(fit)$estimate == fit$effect$estimate)
      }
      krcd_report(both, tempfile(fileext = ".html"))
      said <- function(use) tryCatch(use, krcd_option_error = conditionMessage)
      stopifnot(grepl("keep_data = TRUE", said(krcd_leave_out(bare))))
      kept$zvalues[1] <- 9
      stopifnot(grepl("zvalues.*It was edited", said(summary(kept, top = 2))))
    })""")


NO_EFFECT = """
saved <- readRDS(commandArgs(TRUE)[1])
tidied <- function(component) function(fit) generics::tidy(fit, component)
for (use in c(krcd_sensitivity, krcd_leave_out, confint, tidied("effect"), tidied("negative"))) {
  writeLines(tryCatch(use(saved$test), krcd_option_error = conditionMessage))
}
stopifnot(is.na(generics::glance(saved$test)$effect), is.null(saved$test$effect))
"""


def test_the_first_releases_results_say_that_they_have_no_effect(rscript):
    assert rscript(NO_EFFECT, SAVED[0]).count("saved by krcd 0.1.0") == 5
