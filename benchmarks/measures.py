"""Coverage of each measure, false findings with sparse events, the test's rates, and ACIC's errors.

python benchmarks/measures.py [TABLE ...] [--scale 0.1] [--write]
"""

from dataclasses import replace

import numpy as np
import real_trials
import tables
from measure_designs import COVERAGE, SPARSE, TESTED
from real_studies import public
from simulate import generator, publish, rate, run_all

import krcd
from krcd.detection.fit import run_test
from krcd.effects.adjustment import adjust_study
from krcd.effects.arms import against_reference
from krcd.effects.own_scale import on_own_scale
from krcd.effects.tables import measure_records
from krcd.engine.prepare import PreparedStudy
from krcd.options import resolve

RUNS = {500: 400, 2000: 300, 20_000: 300}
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
    found = adjust_study(own, *asked, horizon=options.horizon, measures=True, curves=False)
    return {(r["measure"], r["model"]): r for r in measure_records(found, study.labels, 0.05)}


def covered(design, name, n, runs, seed):
    found = run_all(measured, [(design, seed, name, n, run) for run in range(runs)], name)
    return {
        (measure, model): [
            one[measure, model]["lower"] < true < one[measure, model]["upper"] for one in found
        ]
        for measure, true in design.truth().items()
        for model in ("flexible", "formula")
    }


def coverage(seed, scale):
    rows, runs = [], {n: max(round(count * scale), 2) for n, count in RUNS.items()}
    for name, design in COVERAGE.items():
        each = [covered(design, name, n, count, seed) for n, count in runs.items()]
        for measure in design.truth():
            if design.estimand == "overlap" or measure not in ("odds_ratio", "hazard_ratio"):
                cells = [rate(own[measure, "flexible"]) for own in each]
                rows.append([name, measure, *cells, rate(each[1][measure, "formula"])])
    header = ["Design", "Measure", *(f"N = {n:,}" for n in RUNS), "Formula, N = 2,000"]
    return tables.markdown(header, rows) + "\n\n{}, {} and {} runs.".format(*runs.values())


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
    runs, rows = max(round(300 * scale), 2), []
    for name, design in TESTED.items():
        tasks = [(design, seed, name, 2000, run) for run in range(runs)]
        rejects, blind = np.array(run_all(verdict, tasks, name)).T
        seeing = rate(rejects[~blind]) if not blind.all() else ""
        rows.append([name, rate(rejects), f"{blind.mean():.0%}", seeing])
    header = ["Design", "Rejects", "Blind", "Rejects where not blind"]
    return tables.markdown(header, rows) + f"\n\n{runs} runs each, of 2,000 rows."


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
    publish(__doc__, "measures.md", {f.__name__: f for f in (coverage, sparse, alarms, acic)})
