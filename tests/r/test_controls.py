"""Negative controls with follow-up of their own, and calibration, from R."""

import numpy as np
import pandas as pd
import pytest

import krcd

COHORT = """
set.seed(1)
n <- 1500
d <- data.frame(x = rnorm(n), u = rnorm(n), years = runif(n, 1, 2))
d$t <- rbinom(n, 1, plogis(d$x + d$u))
risk <- exp(0.3 * d$x + 0.8 * d$u)
d$y <- rbinom(n, 1, plogis(log(risk) - 1))
at <- rexp(n, risk / 2)
d$t_fall <- pmin(at, d$years)
d$fell <- as.numeric(at < d$years)
d$visits <- rpois(n, risk * d$years)
for (j in 1:8) d[[paste0("c", j)]] <- rbinom(n, 1, plogis(log(risk) - 1))
plain <- paste0("c", 1:8)
terms <- c("Surv(t_fall, fell)", "visits + offset(log(years))", plain)
fit <- krcd_test(y ~ t + x, d, negative_outcomes = terms)
"""


@pytest.fixture(scope="module")
def result(ro):
    ro.r(COHORT)
    data = pd.DataFrame({name: np.array(column) for name, column in ro.r("d").items()})
    return krcd.test(data, "y ~ t + x", negative_outcomes=list(ro.r("terms")))


def test_they_are_pythons_and_near_coxphs(ro, result):
    assert list(ro.r("fit$negative_controls$control")) == list(result.negative_controls.index)
    assert list(ro.r("fit$negative_controls$ratio")) == pytest.approx(
        list(result.negative_controls.ratio)
    )
    assert ro.r("fit$calibrated$upper")[0] == pytest.approx(result.calibrated.upper[0])
    own = ro.r("krcd_calibrate(fit, k = 2, k_sd = 0.1)$upper")[0]
    assert own == pytest.approx(result.calibrate(2, 0.1).upper[0])
    cox = ro.r("coef(survival::coxph(survival::Surv(t_fall, fell) ~ t + x, d))")[0]
    assert result.negative_controls.estimate.iloc[0] == pytest.approx(cox, abs=0.02)


@pytest.mark.parametrize(
    "spelt",
    [
        "~ Surv(t_fall, fell) + c1",
        "c(Surv(t_fall, fell), c1)",
        "list(~ survival::Surv(time = t_fall, event = fell), ~ c1)",
    ],
)
def test_each_way_to_write_a_censored_control(ro, result, spelt):
    found = ro.r(f"krcd_test(y ~ t + x, d, negative_outcomes = {spelt})$negative_controls$measure")
    assert list(found) == ["hazard_ratio", "risk_ratio"]


def test_text_is_not_run_as_code(result, said_in_r):
    said = said_in_r('krcd_test(y ~ t + x, d, negative_outcomes = "Surv(t_fall, sqrt(fell))")')
    assert "column" in said


def test_estimates_from_elsewhere_and_the_methods(ro, result):
    controls = [0.1, 0.5, 0.3, 0.2, 0.6, 0.4, 0, 0.3, 0.5, 0.1]
    ro.r(f"""
    own <- krcd_calibrate(0.4, 0.05, c{tuple(controls)}, rep(0.1, 10), log_ratios = TRUE)
    pdf(NULL); plot(own); plot(fit, which = "controls"); dev.off()
    stopifnot(any(grepl("Calibrated", capture.output(print(own), print(fit)))))
    stopifnot(generics::tidy(fit, "calibrated")$conf.high == fit$calibrated$upper)
    stopifnot(generics::tidy(fit, "negative_controls")$measure[1] == "hazard_ratio")
    """)
    theirs = krcd.calibrate(0.4, 0.05, controls, [0.1] * 10)
    assert list(ro.r("own$conf_int")) == pytest.approx(theirs.conf_int)
    ratio = ro.r("generics::tidy(own, exponentiate = TRUE)$estimate")[0]
    assert ratio == pytest.approx(np.exp(theirs.estimate))
    assert ro.r("krcd_calibrate(0.5, 0.1, c(rash = 0.3), 0.1)$table$control")[0] == "rash"
