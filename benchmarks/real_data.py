"""What the test and the sensitivity bounds find in real studies.

    KRCD_DATA=folder python benchmarks/real_data.py [TABLE ...] [--scale 0.1] [--write]

It needs the `dev` extra, and takes about ten minutes on two cores.
"""

import numpy as np
import real_trials
import tables
from real_studies import STUDIES, public, rows_of
from simulate import publish, rate, run_all

import krcd
from krcd.number_format import format_number, format_pvalue, format_share

KARLAN_ZINMAN = "applied ~ offer4 + waved2 + waved3"


def placebo_verdicts(task):
    result = real_trials.placebo(task)
    return result.reject, bool(result.blind)


def placebo(seed, scale):
    runs, deletions = (max(round(count * scale), 2) for count in (200, 120))
    tasks = [(seed, name, run) for name in STUDIES for run in range(runs)]
    verdicts = np.array(run_all(placebo_verdicts, tasks, "placebo"))
    alarms, blind = verdicts.T.reshape(2, len(STUDIES), -1)
    tasks = [(seed, name, run) for name in STUDIES for run in (None, *range(deletions))]
    pvalues = np.reshape(run_all(real_trials.one_row_less, tasks, "deletions"), (len(STUDIES), -1))
    moved = np.abs(pvalues[:, 1:] / pvalues[:, :1] - 1) > 0.25
    rows = [
        [
            f"{study.about} (`{name}`)",
            f"{len(rows_of(name)):,}",
            format_pvalue(p[0]),
            rate(alarm),
            f"{100 * unseeing.mean():.0f}",
            f"{100 * move.mean():.0f}",
        ]
        for (name, study), p, alarm, unseeing, move in zip(
            STUDIES.items(), pvalues, alarms, blind, moved, strict=True
        )
    ]
    rows.append(
        ["Mean", "", "", rate(alarms.ravel()), *(f"{100 * x.mean():.0f}" for x in (blind, moved))]
    )
    header = [
        "Study",
        "N",
        "Its own p-value",
        "Placebo rejected, %",
        "Called blind, %",
        "Deletions that move p by 25%, %",
    ]
    return tables.markdown(header, rows) + (
        f"\n\n{runs} placebos and {deletions} deletions each. Of the placebos that were not called "
        f"blind, {rate(alarms[~blind])}% were rejected."
    )


def hide_each(name):
    """For each covariate that moves OLS by 2 standard errors: what each tool says without it."""
    study, data, rows = STUDIES[name], rows_of(name), []
    full = krcd.test(data, study.formula())
    for hidden, row in full.leave_out(top=None).iterrows():
        if abs(row.ols_estimate - full.effect.ols_estimate) > 2 * full.effect.ols.std_err:
            upwards = row["shift"] * row.estimate > 0
            analysis = krcd.test(data, study.formula(hidden)).sensitivity(reduce=upwards)
            reach = np.abs(analysis.bounds.estimate - row.estimate)  # NaN reaches nothing
            enough = analysis.bounds.multiple[reach >= abs(row["shift"])]
            rows.append((name, hidden, row.to_dict(), full.reject, enough.min()))
    return rows


def hidden(seed, scale):
    found = [row for rows in run_all(hide_each, list(STUDIES), "hiding", 1) for row in rows]
    rows = [
        [
            f"`{name}`",
            f"`{covariate}`",
            format_share(row["r2_treatment"]),
            format_share(row["r2_outcome"]),
            f"{row['shift_in_std_errs']:+.1f}",
            format_pvalue(row["pvalue"]) + " (blind)" * row["blind"] + " *" * anyway,
            "over 3" if np.isnan(multiple) else f"{multiple:g}",
        ]
        for name, covariate, row, anyway, multiple in found
    ]
    fair = [row["reject"] for _, _, row, anyway, _ in found if not anyway]
    reached = sum(not np.isnan(multiple) for *_, multiple in found)
    header = [
        "Study",
        "Hidden",
        "Share of T",
        "Share of Y",
        "Shift",
        "Test's p-value",
        "Multiple needed",
    ]
    return (
        f"The test found {sum(fair)} of {len(fair)}, not counting the studies (*) in which it "
        f"rejects with nothing hidden. The default bounds reached the full estimate in {reached} "
        f"of {len(found)}.\n\n{tables.markdown(header, rows)}"
    )


def acic_verdicts(task):
    result = real_trials.acic(task)
    return result.reject, bool(result.blind)


def acic(seed, scale):
    from sklearn.ensemble import HistGradientBoostingClassifier

    runs, rows, errors = max(round(50 * scale), 2), [], []
    for instance in sorted(set(public("acic2016").instance)):
        data, study = real_trials.acic_instance(instance)
        tasks = [(seed, instance, run) for run in range(runs)]
        rejected, blind = np.array(run_all(acic_verdicts, tasks, "ACIC")).T
        effect, x = krcd.KRCD.from_study(study).fit().effect, study.rows.data.x
        booster = HistGradientBoostingClassifier(max_depth=3, random_state=0).fit(x, data.z)
        chance, effects = booster.predict_proba(x)[:, 1], data.mu1 - data.mu0
        truth = np.average(effects, weights=chance * (1 - chance))
        figures = effects.mean(), truth, effect.estimate, effect.ols_estimate
        errors.append(np.subtract.outer(figures[2:], figures[:2]))
        rows.append(
            [instance, rate(rejected), f"{100 * blind.mean():.0f}", *(f"{x:.2f}" for x in figures)]
        )
    header = [
        "Instance",
        "Rejected, %",
        "Called blind, %",
        "Mean effect",
        "Overlap-weighted",
        "Flexible",
        "OLS",
    ]
    (own, own_overlap), (ols, ols_overlap) = np.sqrt(np.mean(np.square(errors), axis=0))
    return (
        f"{tables.markdown(header, rows)}\n\n{runs} draws of the noise each. The root mean squared "
        f"error is {own_overlap:.2f} for the flexible estimate and {ols_overlap:.2f} for OLS about "
        f"the overlap-weighted effect, and {own:.2f} and {ols:.2f} about the mean effect."
    )


def karlan(seed, scale):
    data, rows = public("karlan_zinman"), []
    full, short = (
        krcd.test(data, KARLAN_ZINMAN + more, groups="branchuse") for more in (" + low + med", "")
    )
    for model in ("flexible", "linear"):
        known, analysis = (
            full.sensitivity([["low", "med"]], model=model),
            short.sensitivity(model=model),
        )
        strength = known.benchmarks.iloc[0].tolist()
        figures = map(format_number, (known.estimate, analysis.estimate))
        rows.append(
            [
                model,
                *figures,
                " and ".join(map(format_share, strength)),
                repr(analysis.adjusted(*strength)),
            ]
        )
    header = [
        "Model",
        "Randomised estimate",
        "Risk class hidden",
        "Its shares of T and Y",
        "Adjusted at that strength",
    ]
    verdicts = (format_pvalue(r.pvalue) + " (blind)" * bool(r.blind) for r in (full, short))
    text = "The test's p-value is {} with the risk class, and {} without it.".format(*verdicts)
    return f"{tables.markdown(header, rows)}\n\n{text}"


if __name__ == "__main__":
    measures = (karlan, hidden, acic, placebo)
    publish(__doc__, "real-data.md", {measure.__name__: measure for measure in measures})
