"""Coverage of each measure, false findings with sparse events, the test's rates, and ACIC's errors.

python benchmarks/measures.py [TABLE ...] [--scale 0.1] [--write]
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import real_trials
import tables
from measure_designs import COVERAGE, FOLLOW_UP, HORIZON, SPARSE, TESTED, Competing, SeveralRows
from real_studies import public
from simulate import generator, publish, rate, run_all

import krcd
from krcd.detection.fit import run_test
from krcd.effects.adjustment import adjust_study
from krcd.effects.arms import against_reference
from krcd.effects.own_scale import on_own_scale
from krcd.effects.tables import curves_frame, measure_records
from krcd.engine.prepare import PreparedStudy
from krcd.options import resolve

SIZES, RUNS, LARGE_RUNS = (500, 2000, 20_000), (200, 100), 300
# At each of those sizes. Several rows for a person cost ten times as much.
OTHER_RUNS = {
    "Competing risks": (400, 300, 200),
    "Delayed entry": (400, 200, 100),
    "Treatment that starts later": (200, 50),
}
HALFWAY = "treated curve, halfway"
FOLLOW_UP_RUNS = {500: 300, 2000: 300, 20_000: 80}
# Expected events among the exposed: a third of one, one, and four.
SPARSE_ROWS = (800, 2500, 10_000)


def study_of(design, seed, name, n, run):
    given = design.options
    of_fit = {key: given.pop(key) for key in ("estimand", "horizon") if key in given}
    frame = design.draw(generator(seed, name, n, run), n)
    study = krcd.KRCD.from_formula(design.formula, frame, **given).study
    return study, resolve(study.rows, **of_fit)


def measured(task):
    """The rows of `measures` by measure and model, without the time that the test takes."""
    study, options = study_of(*task)
    asked = options.cov_type, False, options.estimand
    own = on_own_scale(study, options.horizon, False)
    curved = isinstance(task[0], Competing)
    found = adjust_study(own, *asked, horizon=options.horizon, measures=True, curves=curved)
    rows = {(r["measure"], r["model"]): r for r in measure_records(found, study.labels, 0.05)}
    if curved:
        curves = curves_frame(found, study.labels, HORIZON, 0.05)
        rows[HALFWAY, "flexible"] = curves[curves.time == HORIZON / 2].iloc[1].to_dict()
    return rows


@cache
def truths(design):
    curved = isinstance(design, Competing)
    return design.truth() | ({HALFWAY: design.incidences([HORIZON / 2])[1, 0]} if curved else {})


def covered(design, name, n, runs, seed):
    found = run_all(measured, [(design, seed, name, n, run) for run in range(runs)], name)
    return {
        (measure, model): [
            own["lower"] < true < own["upper"]
            for one in found
            if (own := one.get((measure, model)))
        ]
        for measure, true in truths(design).items()
        for model in ("flexible", "formula")
    }


def shown(design):
    """The conditional ratios do not depend on the estimand."""
    repeated = () if design.estimand == "overlap" else ("odds_ratio", "hazard_ratio")
    return [measure for measure in truths(design) if measure not in repeated]


def coverage(seed, scale):
    rows, risk_ratios, as_written = [], [], []
    for name, design in COVERAGE.items():
        runs = [math.ceil(count * scale) for count in OTHER_RUNS.get(name, RUNS)]
        each = [
            covered(design, name, n, count, seed) for n, count in zip(SIZES, runs, strict=False)
        ]
        for measure in shown(design):
            cells = [own[measure, "flexible"] for own in each] + [[]] * (len(SIZES) - len(each))
            as_written.append(each[1][measure, "formula"])
            if measure == "risk_ratio" and "difference" in shown(design):
                risk_ratios.extend(filter(None, cells))
            else:
                rows.append([name, measure, *(rate(cell) if cell else "" for cell in cells)])
    header = ["Design", "Measure", *(f"N = {n:,}" for n in SIZES)]
    usual = "{} and {}".format(*(math.ceil(count * scale) for count in RUNS))
    lowest, highest = min(risk_ratios, key=np.mean), max(filter(None, as_written), key=np.mean)
    return (
        f"{tables.markdown(header, rows)}\n\n{usual} runs, but for the last three designs. "
        f"The arms' risk ratios are not shown, and cover in at least {rate(lowest)}%. "
        f"At N = 2,000 the formula's rows cover in at most {rate(highest)}%."
    )


def large(seed, scale):
    rows, runs = [], math.ceil(LARGE_RUNS * scale)
    for name, design in COVERAGE.items():
        if name not in OTHER_RUNS:
            found = covered(design, name, SIZES[-1], runs, seed)
            rows += [(name, measure, found[measure, "flexible"]) for measure in shown(design)]
    short = [[*names, rate(held)] for *names, held in rows if round(np.mean(held), 3) < 0.93]
    return (
        f"{tables.markdown(['Design', 'Measure', f'N = {SIZES[-1]:,}'], short)}\n\n{runs} runs. "
        f"Of {len(rows)} intervals, only those that cover in under 93% are shown."
    )


def sparse(seed, scale):
    runs = max(round(400 * scale), 2)
    each = [covered(SPARSE, "sparse", n, runs, seed) for n in SPARSE_ROWS]
    rows = [[*key, *(rate(~np.array(own[key])) for own in each)] for key in each[0]]
    header = ["Measure", "Model", *(f"N = {n:,}" for n in SPARSE_ROWS)]
    return tables.markdown(header, rows) + f"\n\n{runs} runs each."


def verdict(task):
    """Whether the test rejects, over all the arms, and whether it is blind."""
    study, options = study_of(*task)
    levels = range(1, len(study.labels.treatment_levels))
    pairs = [against_reference(study, k) for k in levels] if len(levels) > 1 else [study]
    own = (on_own_scale(replace(pair, written=None), options.horizon, False) for pair in pairs)
    results = [
        krcd.KRCDResults(s, options, run_test(PreparedStudy(s, options.cov_type), options), None)
        for s in own
    ]
    nearest = min(results, key=lambda result: result.pvalue)
    return nearest.pvalue * len(pairs) < 0.05, bool(nearest.blind)


def alarms(seed, scale):
    runs, rows, blindest = max(round(300 * scale), 2), [], 0.0
    for name, design in TESTED.items():
        tasks = [(design, seed, name, 2000, run) for run in range(runs)]
        rejects, blind = np.array(run_all(verdict, tasks, name)).T
        rows.append([name, rate(rejects)])
        blindest = max(blindest, blind.mean())
    return (
        f"{tables.markdown(['Design', 'Rejects'], rows)}\n\n{runs} runs each, of 2,000 rows. "
        f"At most {blindest:.0%} of a design's runs were called blind."
    )


def follow_up(seed, scale):
    def rejects(name, design, n, count):
        tasks = [(design, seed, name, n, run) for run in range(max(round(count * scale), 2))]
        return rate([rejected for rejected, _ in run_all(verdict, tasks, name)])

    rows = []
    for name, design in FOLLOW_UP.items():
        # A person's rows are split by period, which makes each fit several times as slow.
        runs = {500: 200, 2000: 60} if isinstance(design, SeveralRows) else FOLLOW_UP_RUNS
        cells = [rejects(name, design, n, runs[n]) if n in runs else "" for n in FOLLOW_UP_RUNS]
        hidden = replace(design, confounded=True)
        found = rejects(name, hidden, 2000, 50) if design.treatment == "dose" else ""
        rows.append([name, *cells, found])
    header = ["Design", *(f"N = {n:,}" for n in FOLLOW_UP_RUNS), "With a confounder, N = 2,000"]
    said = "300, 300, 80 and 50 runs; with several rows for a person, 200, 60 and 50."
    return tables.markdown(header, rows) + f"\n\n{said}" * (scale == 1)


def acic_errors(instance):
    data, study = real_trials.acic_instance(instance)
    effects = data.mu1 - data.mu0
    errors = []
    for estimand, true in (("ate", effects.mean()), ("att", effects[data.z == 1].mean())):
        found = adjust_study(study, "HC2", False, estimand)
        errors += [found.flexible.estimate - true, found.linear.estimate - true]
    return errors


def acic(seed, scale):
    instances = sorted(set(public("acic2016").instance))
    errors = np.array(run_all(acic_errors, instances, "ACIC", chunk=1))
    rows = [
        [name, *(f"{e:+.3f}" for e in own)] for name, own in zip(instances, errors, strict=True)
    ]
    rows.append(["Root mean square", *(f"{e:.3f}" for e in np.sqrt((errors**2).mean(axis=0)))])
    return tables.markdown(
        ["Instance", "ATE", "OLS, about the ATE", "ATT", "OLS, about the ATT"], rows
    )


if __name__ == "__main__":
    every = coverage, large, sparse, alarms, follow_up, acic
    publish(__doc__, "measures.md", {f.__name__: f for f in every})
