"""Finished runs made up from tables, so that their true differences are known."""

import numpy as np
import pandas as pd

from doa_torch.evaluation.parts import Part
from doa_torch.evaluation.rescoring import rescored
from doa_torch.runs.provenance import new_provenance
from doa_torch.runs.table_results import of_tables

N_ROWS = 30


def labels(n_patients=12, n_rows=N_ROWS):
    rng = np.random.default_rng(0)
    subject = np.repeat([f"p{number:02}" for number in range(n_patients)], n_rows)
    table = pd.DataFrame({"split": np.arange(n_patients).repeat(n_rows) % 3, "subject": subject})
    table = table.assign(
        recording=table.subject + ".edf", time_s=np.tile(5.0 * np.arange(n_rows), n_patients)
    )
    return table.assign(target=rng.uniform(20, 90, len(table)).round(1))


def noisy(table, spread, seed):
    """Each patient has an error of their own size."""
    rng = np.random.default_rng(seed)
    sizes = spread * rng.lognormal(0, 0.2, table.subject.nunique())[pd.factorize(table.subject)[0]]
    return table.assign(prediction=(table.target + sizes * rng.normal(size=len(table))).round(2))


def run_of(
    table, protocol="cross_subject", is_on_unseen=True, warnings=(), overrides=(), kind="value", **config
):
    part = Part("bis", protocol, kind, is_on_unseen, 2, 5)
    keys = {"protocol": protocol, "task": "bis"}
    predictions = table.assign(**keys, p_conscious=np.nan, simulated=True)
    metrics = rescored(part, predictions, 0).table.assign(**keys, simulated=True)
    record = new_provenance(config, {"overrides": list(overrides)}, "finished")
    inputs = {
        name: {"subject": name[:-4], "sha256": {}, "fingerprint": name} for name in table.recording.unique()
    }
    record |= {"inputs": inputs, "simulated": True, "warnings": list(warnings)}
    return of_tables(record, [part], metrics, {}, predictions.copy)


def errors_by_patient(table):
    return (table.prediction - table.target).abs().groupby(table.subject).mean()
