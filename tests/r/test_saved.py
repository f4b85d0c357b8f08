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
  stopifnot(identical(now[names(then)], then), identical(now[by_position], then[by_position]))
}
saved$formals <- NULL
pdf(NULL)
for (result in saved) {
  stopifnot(length(capture.output(print(result), print(summary(result)))) > 10)
  stopifnot(nrow(generics::tidy(result)) > 0)
  if (inherits(result, c("krcd", "krcd_power"))) plot(result)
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
import krcd.api.model, krcd
def refuse(*arguments, **options): raise AssertionError('fitted again')
krcd.api.model.fit_study = krcd.compare = refuse")
# The figures, in the order of their appearance.
figures <- function(text) unlist(regmatches(text, gregexpr("-?[0-9]+[.][0-9]+(e-?[0-9]+)?", text)))
for (fit in list(saved$test, saved$paper, saved$comparison$results$krcd)) {
  again <- krcd:::ask_python("summary", fit = krcd:::to_repeat(fit), top = 1000)
  stopifnot(all(figures(fit$text_all) %in% figures(again)), grepl("krcd 0.1.0", again))
}
page <- tempfile(fileext = ".html")
krcd_report(saved$comparison, page)
stopifnot(all(figures(saved$comparison$text) %in% figures(readLines(page))))
krcd_report(saved$test, page)
stopifnot(all(figures(saved$test$hausman$text) %in% figures(readLines(page))))
saved$test$p.value <- 0.5
stopifnot(inherits(tryCatch(summary(saved$test, top = 2), error = identity), "krcd_option_error"))
"""


def test_an_earlier_result_is_never_fitted_again(rscript):
    rscript(REBUILT, SAVED[0])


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
