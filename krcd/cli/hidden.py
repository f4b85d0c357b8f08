"""What `krcd leave-out` prints: the frame of `leave_out()`, beside the fit with nothing hidden."""

from __future__ import annotations

from typing import Any

import pandas as pd

from krcd.number_format import format_number, format_pvalue
from krcd.present.about import SCHEMA_VERSION, sample_dict, sample_facts
from krcd.present.formats.document import Document
from krcd.present.formats.plain import plain
from krcd.present.leave_out import leave_out_reading, leave_out_table
from krcd.results.krcd_results import KRCDResults


class Hidden:
    def __init__(self, fit: KRCDResults, frame: pd.DataFrame) -> None:
        assert fit.effect is not None  # or there would be no frame
        self.fit, self.frame, self.labels, self.effect = fit, frame, fit.labels, fit.effect
        self.conclusion = leave_out_reading(frame, fit.reject)

    def summary(self) -> Document:
        facts = [
            *sample_facts(self.labels, self.fit.nobs),
            ("Covariance", self.fit.cov_type),
            ("Effect, none hidden", format_number(self.effect.estimate)),
            ("Its standard error", format_number(self.effect.std_err)),
            ("p-value, none hidden", format_pvalue(self.fit.pvalue)),
        ]
        table = leave_out_table(self.frame, self.fit.options.estimand)
        title = "Covariates Hidden in Turn"
        return Document(title, facts, [table], self.fit.notes, lead=[self.conclusion])

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "schema_version": SCHEMA_VERSION,
                "test": "leave_out",
                **sample_dict(self.labels, self.fit.nobs),
                "alpha": self.fit.alpha,
                "cov_type": self.fit.cov_type,
                "estimate": self.effect.estimate,
                "std_err": self.effect.std_err,
                "pvalue": self.fit.pvalue,
                "reject": self.fit.reject,
                "hidden": self.frame.reset_index(),
                "conclusion": self.conclusion,
                "notes": self.fit.notes,
            }
        )
