"""Studies with events, whose measured confounding is curved and whose true measures are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

COVARIATES = "a + b + c + d"
LOG_RATIO, HORIZON = -0.4, 4.0
# Enough people that a true marginal measure is known to three digits.
POPULATION = 1_000_000


def people(rng, n):
    """The covariates, and the curved score through which they drive treatment and outcome."""
    a, b, c = rng.normal(size=(3, n))
    frame = pd.DataFrame({"a": a, "b": b, "c": c, "d": rng.binomial(1, 0.4, n)})
    return frame, curved_score(frame)


def curved_score(frame):
    a, b, c, d = (frame[name].to_numpy() for name in "abcd")
    score = 0.6 * (np.sqrt(1 + 2 * a**2) - 1.6) + 0.5 * np.tanh(b * c) + 0.4 * np.sin(1.5 * b)
    return score + 0.3 * (d - 0.4)


def chance(frame, score, share=0.4):
    return special.expit(special.logit(share) + 1.3 * score + 0.3 * frame.c.to_numpy())


def risk(score, t):
    return special.expit(-0.8 + 1.2 * score + LOG_RATIO * t)


def hazard(score, t):
    """A Weibull's cumulative hazard at time 1. Its shape is 1.5."""
    return 0.08 * np.exp(score + LOG_RATIO * t)


def risk_by_horizon(score, t):
    return 1 - np.exp(-hazard(score, t) * HORIZON**1.5)


def restricted_mean(score, t):
    times = (np.arange(40) + 0.5) * HORIZON / 40
    return sum(np.exp(-hazard(score, t) * time**1.5) for time in times) * HORIZON / 40


@dataclass(frozen=True)
class Design:
    outcome: str
    treatment: str = "binary"  # or "dose", "arms"
    estimand: str = "overlap"
    log_ratio: float = LOG_RATIO
    confounded: bool = False

    @property
    def formula(self):
        left = "Surv(time, y)" if self.outcome == "censored" else "y"
        more = {"rate": " + offset(log(years))", "matched": " | set"}.get(self.outcome, "")
        return f"{left} ~ {'C(t)' if self.treatment == 'arms' else 't'} + {COVARIATES}{more}"

    @property
    def options(self):
        own = {
            "censored": {"horizon": HORIZON},
            "count": {"family": "poisson"},
            "case_control": {"case_control": True},
            "matched": {"case_control": True},
        }
        return own.get(self.outcome, {}) | {"estimand": self.estimand}

    def draw(self, rng, n):
        sampled = self.outcome in ("case_control", "matched")
        frame, score = people(rng, n * (20 if sampled else 1))
        t = self._treatment(rng, frame, score)
        if self.confounded:
            hidden = rng.random(len(t)) < 0.3
            t, score = score + 2.5 * hidden + 0.5 * rng.normal(size=len(t)), score + 1.5 * hidden
        frame["t"], shift = t, self.log_ratio * t
        if self.outcome == "censored":
            life = (rng.exponential(size=n) / (hazard(score, 0) * np.exp(shift))) ** (1 / 1.5)
            # The treated, and those with a high c, drop out sooner. The study ends at 8.
            leaving = 0.07 * np.exp(0.6 * np.clip(t, -2, 2) + 0.4 * frame.c)
            end = np.minimum(rng.exponential(1 / leaving), rng.uniform(3, 8, n))
            return frame.assign(time=np.minimum(life, end), y=1 * (life < end))
        if self.outcome in ("count", "rate"):
            years = rng.uniform(0.2, 3, n) if self.outcome == "rate" else 1
            frailty = rng.gamma(2, 0.5, n)
            mean = 0.5 * years * frailty * np.exp(0.8 * score + shift)
            return frame.assign(years=years, y=rng.poisson(mean))
        if self.outcome == "sparse":
            return frame.assign(y=rng.binomial(1, 0.009 * np.exp(0.5 * score + shift)))
        if self.outcome == "log_linear":
            return frame.assign(y=rng.binomial(1, np.minimum(0.1 * np.exp(0.5 * score + shift), 1)))
        if not sampled:
            return frame.assign(y=rng.binomial(1, special.expit(-0.8 + 1.2 * score + shift)))
        frame["y"] = rng.binomial(1, special.expit(-3.6 + 1.2 * score + shift))
        if self.outcome == "case_control":
            return pd.concat([frame[frame.y == y].head(n // 2) for y in (0, 1)])
        return _matched(frame, n)

    def _treatment(self, rng, frame, score):
        if self.treatment == "dose":
            return score + 0.2 * frame.c.to_numpy() + 0.8 * rng.normal(size=len(score))
        if self.treatment == "arms":
            utilities = np.outer(score, [0, 1.2, -0.8]) + np.outer(frame.c, [0, 0.3, 0.5])
            return (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=1)
        return rng.binomial(1, chance(frame, score, 0.035 if self.outcome == "sparse" else 0.4))

    def truth(self):
        """By measure, for the first level against the reference."""
        ratio = np.exp(self.log_ratio)
        conditional = {
            "binary": "odds_ratio",
            "case_control": "odds_ratio",
            "matched": "odds_ratio",
            "censored": "hazard_ratio",
            "count": "rate_ratio",
            "rate": "rate_ratio",
            "log_linear": "risk_ratio",
            "sparse": "risk_ratio",
        }
        found = {conditional[self.outcome]: ratio}
        if self.outcome == "sparse" and not self.log_ratio:
            return found | {"odds_ratio": 1.0, "difference": 0.0}
        if self.treatment != "binary" or self.outcome not in ("binary", "censored"):
            return found
        frame, score = people(np.random.default_rng(0), POPULATION)
        e = chance(frame, score)
        weights = {"overlap": e * (1 - e), "ate": None, "att": e}[self.estimand]

        def means(function):
            return [np.average(function(score, t), weights=weights) for t in (0, 1)]

        untreated, treated = means(risk if self.outcome == "binary" else risk_by_horizon)
        found |= {"difference": treated - untreated, "risk_ratio": treated / untreated}
        if self.outcome == "censored":
            found["rmst_difference"] = float(np.diff(means(restricted_mean))[0])
        return found


@dataclass(frozen=True)
class DelayedEntry(Design):
    """People enter up to 3 years into the Weibull's time, and late entrants are treated more."""

    outcome: str = "censored"

    @property
    def formula(self):
        return f"Surv(start, stop, y) ~ t + {COVARIATES}"

    def draw(self, rng, n):
        frame, score = people(rng, n)
        start = rng.uniform(0, 3, n)
        t = self._treatment(rng, frame, score + 0.2 * (start - 1.5))
        if self.confounded:
            hidden = rng.random(n) < 0.3
            t, score = t + 2.5 * hidden + 0.5 * rng.normal(size=n), score + 1.5 * hidden
        life = (start**1.5 + rng.exponential(size=n) / (0.7 * hazard(score, t))) ** (1 / 1.5)
        leaving = 0.07 * np.exp(0.6 * np.clip(t, -2, 2) + 0.4 * frame.c)
        end = start + np.minimum(rng.exponential(1 / leaving), rng.uniform(3, 8, n))
        return frame.assign(t=t, start=start, stop=np.minimum(life, end), y=1 * (life < end))

    def truth(self):
        rng = np.random.default_rng(0)
        (frame, score), start = people(rng, POPULATION), rng.uniform(0, 3, POPULATION)
        e, exposure = (
            chance(frame, score + 0.2 * (start - 1.5)),
            (start + HORIZON) ** 1.5 - start**1.5,
        )
        untreated, treated = (
            np.average(1 - np.exp(-0.7 * hazard(score, t) * exposure), weights=e * (1 - e))
            for t in (0, 1)
        )
        risks = {"difference": treated - untreated, "risk_ratio": treated / untreated}
        return {"hazard_ratio": np.exp(LOG_RATIO), **risks}


@dataclass(frozen=True)
class SeveralRows(DelayedEntry):
    """The treatment starts, or the dose is set anew, after a wait. `n` counts people."""

    @property
    def options(self):
        return {"groups": "person"}

    def draw(self, rng, n):
        frame, score = people(rng, n)
        first, second = np.zeros(n), np.ones(n)
        wait = rng.exponential(1 / chance(frame, score) ** 2)
        if self.treatment == "dose":
            first, second = (self._treatment(rng, frame, score) for _ in range(2))
            wait = rng.uniform(1, 4, n)
        if self.confounded:
            hidden = rng.random(n) < 0.3
            first, second = (t + 2.5 * hidden + 0.5 * rng.normal(size=n) for t in (first, second))
            score = score + 1.5 * hidden
        lives = [
            (start**1.5 + rng.exponential(size=n) / hazard(score, t)) ** (1 / 1.5)
            for start, t in ((0, first), (wait, second))
        ]
        end, frame = rng.uniform(3, 8, n), frame.assign(person=np.arange(n))
        rows = [
            frame.assign(t=t, start=start, stop=np.minimum(life, stop), y=1 * (life < stop))
            for t, start, stop, life in zip(
                (first, second), (0.0, wait), (np.minimum(wait, end), end), lives, strict=True
            )
        ]
        return pd.concat([rows[0], rows[1][wait < np.minimum(lives[0], end)]])

    def truth(self):
        return {"hazard_ratio": np.exp(LOG_RATIO)}


@dataclass(frozen=True)
class Competing(Design):
    """A second cause of exit is about as common, rises with a, and is raised by the treatment."""

    outcome: str = "censored"

    @property
    def options(self):
        return super().options | {"event": 1}

    @staticmethod
    def other_hazard(frame, score, t):
        return 0.06 * np.exp(0.5 * score + 0.5 * frame.a.to_numpy() + 0.3 * np.clip(t, -2, 2))

    def draw(self, rng, n):
        frame = super().draw(rng, n)
        hazards = self.other_hazard(frame, curved_score(frame), frame.t)
        other = (rng.exponential(size=n) / hazards) ** (1 / 1.5)
        causes = np.where(other < frame.time, 2, frame.y)
        return frame.assign(time=np.minimum(frame.time, other), y=causes)

    def incidences(self, times):
        """A row for each arm, over the overlap population."""
        frame, score = people(np.random.default_rng(0), POPULATION)
        e, found = chance(frame, score), []
        for t in (0, 1):
            own = hazard(score, t)
            total = own + self.other_hazard(frame, score, t)
            shares = e * (1 - e) * own / total / (e @ (1 - e))
            found.append([shares @ -np.expm1(-total * time**1.5) for time in times])
        return np.array(found)

    def truth(self):
        risks = self.incidences([*(np.arange(40) + 0.5) * HORIZON / 40, HORIZON])
        (untreated, treated), lost = risks[:, -1], risks[:, :-1].mean(axis=1) * HORIZON
        return {
            "hazard_ratio": np.exp(LOG_RATIO),
            "difference": treated - untreated,
            "risk_ratio": treated / untreated,
            "rmtl_difference": lost[1] - lost[0],
        }


def _matched(frame, n):
    """Three controls for each case, from its own band of a."""
    frame = frame.assign(band=np.digitize(frame.a, [-1, 0, 1]))
    place = frame.groupby(["band", "y"]).cumcount()
    frame["set"] = 4 * np.where(frame.y == 1, place, place // 3) + frame.band
    return frame[frame.set.isin(frame.set[frame.y == 1].head(n // 4))]


COVERAGE = {
    "Binary outcome": Design("binary"),
    "Binary outcome, ATE": Design("binary", estimand="ate"),
    "Binary outcome, ATT": Design("binary", estimand="att"),
    "Binary outcome, dose": Design("log_linear", "dose"),
    "Case-control": Design("case_control"),
    "Matched sets": Design("matched"),
    "Counts": Design("count"),
    "Person-time": Design("rate"),
    "Censored": Design("censored"),
    "Censored, ATE": Design("censored", estimand="ate"),
    "Censored, dose": Design("censored", "dose"),
    "Competing risks": Competing(),
    "Delayed entry": DelayedEntry(),
    "Treatment that starts later": SeveralRows(),
}
SPARSE = Design("sparse", log_ratio=0.0)
TESTED = {
    "Censored": Design("censored"),
    "Censored, dose": Design("censored", "dose"),
    "Counts, dose": Design("count", "dose"),
    "Person-time, dose": Design("rate", "dose"),
    "Person-time": Design("rate"),
    "Three arms": Design("binary", "arms"),
    "Three arms, censored": Design("censored", "arms"),
    "Case-control, dose": Design("case_control", "dose"),
    "Matched sets, dose": Design("matched", "dose"),
    "Censored, dose, with a two-valued confounder": Design("censored", "dose", confounded=True),
}
FOLLOW_UP = {
    "Competing risks": Competing(),
    "Competing risks, dose": Competing(treatment="dose"),
    "Delayed entry": DelayedEntry(),
    "Delayed entry, dose": DelayedEntry(treatment="dose"),
    "Treatment that starts later": SeveralRows(),
    "Dose that changes": SeveralRows(treatment="dose"),
}
