"""The attributes by which `maketables.ETable` sets a result beside other packages' models."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd

from krcd.effects.tables import measures_of
from krcd.errors import OptionError
from krcd.findings import option
from krcd.present.checks import NOT_TESTABLE, checks
from krcd.present.measures import measure_name
from krcd.present.sentences import KRCDFindings


class _ZTableParams:
    """`params`, for every caller but maketables.

    That package takes whatever has `params`, `bse` and `pvalues` for a statsmodels fit, before it
    looks for a plug-in. It would print the z table as if those were the model's coefficients.
    """

    def __get__(self, result: KRCDFindings | None, owner: type) -> Any:
        if sys._getframe(1).f_globals.get("__name__", "").partition(".")[0] == "maketables":
            raise AttributeError("params")
        return self if result is None else result.fit.z_scores.difference


class ForMaketables(KRCDFindings):
    """The coefficient is the flexible effect. A ratio is on the log scale, as other models' are."""

    params = _ZTableParams()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        rows = {}
        for pair in self.pairs:
            if pair.fit.adjustment is None:
                paper = option("method", "paper")
                raise OptionError(f"This result has no effect for a table. Leave out {paper}.")
            measures, name = measures_of(pair.fit.adjustment), self.labels.treatment
            row = measures.best(measures.lead)
            assert row is not None
            found, levels = row.at_level(0.05), pair.labels.treatment_levels
            name += f"[T.{levels[1]}]" if levels and levels != ("0", "1") else ""
            t = found.estimate / found.std_err if found.std_err else float("nan")
            rows[name] = (found.estimate, found.std_err, t, found.pvalue, *found.conf_int)
        columns = ["b", "se", "t", "p", "ci95l", "ci95u"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.labels.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.labels.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": self.labels.groups}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        """Each is its own label, since maketables reads only the first model's labels."""
        return ["N", "Measure", *self._pvalues()]

    def __maketables_stat__(self, key: str) -> Any:
        adjustment = self.pairs[0].fit.adjustment
        name = measure_name(measures_of(adjustment).lead, self) if adjustment else ""
        known = {"N": self.nobs, "se_type": self.cov_type, "n_clusters": self.n_groups}
        known["Measure"] = "log " * ("ratio" in name) + name
        return (known | self._pvalues()).get(key)

    def _pvalues(self) -> dict[str, float | str]:
        return {
            f"{name}, p-value": "not testable" if reading == NOT_TESTABLE else pvalue
            for name, pvalue, reading, _ in checks(self)
        }
