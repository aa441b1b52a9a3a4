"""The labels that outside predictions are scored against."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torchmetrics import Metric

from doa_torch.datamodules.cohort import Cohort
from doa_torch.errors import InputError
from doa_torch.evaluation.alarms import alarms_against
from doa_torch.evaluation.assessment import Assessment
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Output
from doa_torch.targets.rows import Rows


@dataclass(frozen=True)
class Reference:
    cohort: Cohort
    target: Target
    output: Output
    seed: int
    metrics: Mapping[str, Metric]

    def assessment(
        self, rows: Rows, protocol: str, predictions: pd.DataFrame, alarms: pd.DataFrame, **further: Any
    ) -> Assessment:
        if predictions.prediction.isna().all():
            raise InputError(
                f"No prediction has a label for {self.target.name}. Check the target, and that time_s is in seconds."
            )
        return Assessment(
            self.cohort,
            self.target,
            self.output,
            rows,
            protocol,
            meaning="predictions that were made elsewhere",
            method="made by other software, so nothing here shows what it was trained on",
            predictions=predictions,
            alarms=alarms,
            seed=self.seed,
            metrics=self.metrics,
            **further,
        )

    def alarm_counts(self, table: pd.DataFrame) -> pd.DataFrame:
        """For each recording of a checked table, if it has the alarm of a monitor."""
        if "alarm" not in table or not self.output.continuous:
            return pd.DataFrame()
        counts = []
        for case, given in table.groupby("case"):
            shown = {"time_s": given.time_s.to_numpy(), "alarm": (given.alarm > 0).to_numpy(int)}
            counts.append({"case": case, **alarms_against(shown, self.cohort.surveys[case].labels)})
        return pd.DataFrame(counts)
