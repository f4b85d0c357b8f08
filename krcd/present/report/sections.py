"""The report's sections, from the verdict to what to do next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from krcd._version import __version__
from krcd.findings import of_kind
from krcd.present import comparison as side_by_side
from krcd.present import power as power_words
from krcd.present import sensitivity as sentences
from krcd.present import sentences as reading
from krcd.present import summary
from krcd.present.about import TESTS
from krcd.present.checks import checks_table
from krcd.present.formats.document import Document
from krcd.present.leave_out import leave_out_reading, leave_out_table
from krcd.present.plots import trace as plots
from krcd.present.plots.choice import every_plot
from krcd.present.plots.contours import contours
from krcd.present.plots.power import power_curve
from krcd.present.report import rerun, words
from krcd.present.report.contents import (
    Block,
    Bullets,
    Code,
    Contents,
    Facts,
    Findings,
    Folded,
    Plot,
    Plots,
    Section,
)
from krcd.present.sentences import KRCDFindings
from krcd.present.short_summary import effect_table, verdict
from krcd.present.verdict import lead
from krcd.present.z_table import z_table

TOP = 10
_ARMS = "The arms"
_APART = " (separate run)"


def sections(contents: Contents) -> list[Section]:
    results, opens = contents.results, contents.of_comparison
    effect_tables = summary.effect_tables(results)
    formula = [("Formula", results.labels.formula)] if results.labels.formula else []
    listed = [
        Section("The tests side by side", _comparison(contents) if opens else []),
        Section("KRCD's findings" if opens else "Findings", _findings(contents)),
        Section("The effect", [*effect_tables[:1], *_plots(results, "measures", "survival")]),
        Section(
            "Negative controls", [*effect_tables[1:], *_plots(results, "controls", "correction")]
        ),
        Section("What would overturn it", _sensitivity(contents)),
        Section("The test", _test(results)),
        Section(_ARMS, _arms(results)),
        Section("Power", _power(contents)),
        Section("Hiding covariates", _leave_out(contents)),
        Section("A separate comparison", [] if opens else _comparison(contents)),
        *_hausman(contents),
        Section("Data and settings", [Facts(formula + summary.facts(results)), *results.notes]),
        Section("Limits", [Bullets(reading.LIMITS)]),
        Section("Run it again", _recipe(contents)),
        Section("What to do next", [Bullets(words.next_steps(contents))]),
    ]
    return [section for section in listed if section.blocks]


def _findings(contents: Contents) -> list[Block]:
    results, sensitivity = contents.results, contents.sensitivity
    more = [] if results.measures is not None else [words.no_effect(results)]
    if sensitivity is not None and sensitivity.model == "flexible":
        more += sentences.on_benchmarks(sensitivity)
    answer: list[Block] = [Findings([verdict(results)]), checks_table(results)]
    reading = [*lead(results, " ".join(more)), *results.caveats, words.source(results)]
    return [*answer, effect_table(results) or "", *reading]


def _plots(results: KRCDFindings, *names: str) -> list[Block]:
    panels = every_plot(results)
    drawn = [
        Plot(panel, panel.title, "" if k else words.CAPTIONS[name])  # one caption for each kind
        for name in names
        for k, panel in enumerate(panels.get(name, ()))
    ]
    return [Plots(drawn)] if drawn else []


def _arms(results: KRCDFindings) -> list[Block]:
    tables = [
        replace(table, caption=None) if table.caption == _ARMS else table
        for table in summary.arm_tables(results)
    ]
    return [*tables, *_plots(results, "overlap", "balance")]


def _sensitivity(contents: Contents) -> list[Block]:
    sensitivity = contents.sensitivity
    if sensitivity is None:
        return []
    plot = Plot(
        contours(sensitivity, contents.power),
        "Contours of the estimate, by the strength of a confounder",
        words.contour_caption(contents),
    )
    document = sentences.summarize(sensitivity)
    unsaid = [] if sensitivity.model == "flexible" else document.lead
    own = [text for text in document.paragraphs if text not in contents.results.notes]
    return [*unsaid, *document.grids, Plots([plot]), *own]


def _test(results: KRCDFindings) -> list[Block]:
    if not results.testable:
        return [results.conclusion]
    description = "The z-scores against their limits"
    drawn = [Plot(plots.zscores(results), description, words.z_caption(results))]
    if results.trace is not None:
        labels = results.labels
        description = f"The residual of {labels.outcome} by the unexplained {labels.treatment}"
        drawn.insert(0, Plot(plots.trace(results), description, words.trace_caption(results)))
    blocks: list[Block] = [
        summary.tests_table(results) or "",
        Plots(drawn),
        reading.strength(results),
    ]
    whole = z_table(results, None)
    if whole is None:
        return blocks
    if len(whole.rows) <= TOP:
        return [*blocks, whole]
    largest = replace(whole, rows=whole.rows[:TOP], note=f"The {TOP} largest |z|.")
    rest = replace(whole, rows=whole.rows[TOP:], caption=None)
    return [*blocks, largest, Folded(f"The other {len(rest.rows):,}", [rest])]


def _power(contents: Contents) -> list[Block]:
    power = contents.power
    if power is None:
        return []
    description = "Detection against the strength of a planted confounder"
    plot = Plot(power_curve(power), description, words.POWER_CAPTION)
    document = power_words.summarize(power)
    return [
        power_words.conclusion(power),
        Plots([plot]),
        *document.grids,
        *power.notes,
        _settings(document),
    ]


def _leave_out(contents: Contents) -> list[Block]:
    frame = contents.leave_out
    if frame is None:
        return []
    said = leave_out_reading(frame, contents.results.reject)
    return [f"{words.LEAVE_OUT} {said}", leave_out_table(frame, contents.results.options.estimand)]


def _comparison(contents: Contents) -> list[Block]:
    comparison, results = contents.comparison, contents.results
    if comparison is None:
        return []
    document = side_by_side.summarize(comparison)
    tests, absent, *of_krcd = document.grids
    twice = _named_twice(contents)
    ran = [record["test"] for record in side_by_side.shown(comparison)]
    named = zip(ran, tests.rows, strict=True)
    tests = replace(
        tests, rows=[[row[0] + _APART * (key in twice), *row[1:]] for key, row in named]
    )
    notes = []
    for note in side_by_side.notes(comparison):
        fields = next((found.fields for found in of_kind([note], "of_test")), {"test": None})
        if fields["test"] in twice:
            notes.append(f"{TESTS[fields['test']].name}{_APART}: {fields['text']}")
        elif fields["test"] != "krcd" and note not in results.notes:  # which are further down
            notes.append(note)
    folded = [Folded("Tests that did not run", [absent]), _settings(document)]
    # Controls that only the comparison has would otherwise be in its verdict and in no table.
    controls = [
        replace(table, caption=f"{table.caption}{_APART}")
        for table in of_krcd[1:]
        if table not in summary.effect_tables(results)
    ]
    if contents.of_comparison:
        return [tests, Findings([comparison.conclusion]), *controls, *notes, *folded]
    apart = "It was run separately, so its rows and options may differ from those above."
    return [apart, tests, comparison.conclusion, *controls, *notes, *folded]


def _named_twice(contents: Contents) -> tuple[str, ...]:
    """Tests that the comparison and the result both ran, and may have different p-values for."""
    own = contents.results.hausman
    other = contents.comparison.results.get("hausman") if contents.comparison else None
    twice = {
        "krcd": not contents.of_comparison,
        "hausman": own and other and own.pvalue != other.pvalue,
    }
    return tuple(key for key, differs in twice.items() if differs)


def _hausman(contents: Contents) -> Iterator[Section]:
    compared = contents.comparison.results if contents.comparison else {}
    ran = contents.results.hausman or compared.get("hausman"), compared.get("panel_hausman")
    for result in filter(None, ran):
        name = result.about.name
        # Everywhere else on the page, "the test" is KRCD.
        said = (result.conclusion, *contents.results.notes)
        rest = [block for block in _document(result.summary()) if block not in said]
        yield Section(name, [f"{name}: {result.conclusion}", *rest])


def _recipe(contents: Contents) -> list[Block]:
    blocks: list[Block] = []
    if contents.command is not None:
        blocks += ["In the shell:", Code(contents.command, "sh")]
        blocks.append("Or in Python, with the file read in the same way:")
    if contents.r_call is not None:
        blocks += ["In R:", Code(contents.r_call, "r")]
        blocks.append(
            "Or in Python. This repeats the result only on the same rows, and if the formula "
            "means the same in both languages:"
        )
    results = contents.results
    code = rerun.rerun_code(
        results, contents.power, contents.comparison, contents.sensitivity, contents.leave_out
    )
    blocks += [Code(code, "python"), f"Made with {rerun.versions()}."]
    if results.version != __version__:
        blocks.append(f"The result is from krcd {results.version}: install that to repeat it.")
    return blocks


def _document(document: Document) -> list[Block]:
    return [*document.lead, *document.grids, *document.paragraphs, _settings(document)]


def _settings(document: Document) -> Folded:
    return Folded("Data and settings", [Facts(document.facts)])
