"""Finished runs side by side."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.evaluation.headlines import BIS_CAVEAT
from doa_torch.evaluation.paired import COLUMNS, Tables, paired_table, rows_compared
from doa_torch.io.output_gate import TABLE
from doa_torch.report.compare_page import write_compare_page
from doa_torch.report.statistics import Scored, statistics
from doa_torch.runs.provenance import read_provenance, rests_on_bis
from doa_torch.runs.sweep import kinds_of, read_metrics
from doa_torch.storage import flattened, write_csv

Record = dict[str, Any]
_PREDICTED = {
    "subject": str,
    "recording": str,
    "time_s": float,
    "target": str,
    "prediction": str,
    "p_conscious": float,
}
_CALIBRATION = dict.fromkeys(("p_conscious", "conscious", "ci_low", "ci_high"), float)


def _finished(folder: Path) -> Record:
    provenance = read_provenance(folder)
    if provenance is None or provenance["status"] != "finished" or not (folder / "metrics.csv").is_file():
        raise InputError(f"{folder} holds no finished run. Name the folders that train or evaluate wrote.")
    return provenance


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    paths = [folder.resolve() for folder in folders]
    for length in range(1, max(len(path.parts) for path in paths) + 1):
        if len(set(names := ["/".join(path.parts[-length:]) for path in paths])) == len(paths):
            return names
    raise InputError("A run is named twice. Name different ones.")


def _read(path: Path, types: Mapping[str, type]) -> pd.DataFrame:
    """A run from before these statistics, or one whose table is gone, gives no rows."""
    types = {"task": str, "protocol": str, **types}
    if not path.is_file():
        return pd.DataFrame(columns=list(types))
    try:
        return pd.read_csv(path, usecols=list(types), dtype=types, keep_default_na=False, na_values=[""])
    except ValueError as error:
        raise InputError(
            f"{path} is damaged. Copy it again, or delete it to compare the scores alone."
        ) from error


def _contents(record: Record) -> dict[str, set[str]]:
    """For each subject, what stands for their recordings."""
    found: dict[str, set[str]] = {}
    for recording in record["inputs"].values():
        marks = [*recording["sha256"].values(), *recording.get("digests", ()), recording["fingerprint"]]
        found.setdefault(recording["subject"], set()).update(marks)
    return found


def _namesakes(records: Mapping[str, Record]) -> Iterator[str]:
    (reference, first), *others = records.items()
    before = _contents(first)
    for name, record in others:
        after = _contents(record)
        if strangers := sorted(
            subject for subject in before.keys() & after if not before[subject] & after[subject]
        ):
            yield (
                f"{name} and {reference} have other recordings under the same names, as for {strangers[0]}. "
                "They are paired by name."
            )


def _scored(name: str, folder: Path, tables: Tables, kinds: dict[str, str]) -> Iterator[Scored]:
    curves = _read(folder / "reliability.csv", _CALIBRATION)
    for (task, protocol), scores in tables.metrics.groupby(["task", "protocol"], sort=False):
        cells = tables.part(task, protocol).predictions[["prediction", "target"]]
        pairs = cells.apply(pd.to_numeric, errors="coerce").dropna().to_numpy(float).T
        curve = curves[(curves.task == task) & (curves.protocol == protocol)]
        title = f"{name}: {task}, {protocol}"
        yield Scored(title, kinds[task], scores, pairs if pairs.size else None, curve if len(curve) else None)


def _differing_settings(records: Mapping[str, Record]) -> pd.DataFrame:
    configs = pd.DataFrame(
        {
            name: {key: json.dumps(value, ensure_ascii=False) for key, value in flattened(record["config"])}
            for name, record in records.items()
        }
    )
    return configs[configs.fillna("").nunique(axis=1) > 1].reset_index(names="key")


def compare_runs(folders: Sequence[Path], out: Path) -> tuple[pd.DataFrame, list[Record]]:
    """Write the page, or the table. Returns the paired differences from the first run, and each run's provenance."""
    if len(folders) < 2:
        raise InputError("compare needs at least two runs. Name another.")
    folder_of = dict(zip(_names(folders), folders))
    records = {name: _finished(folder) for name, folder in folder_of.items()}
    runs = {
        name: Tables(read_metrics(folder), _read(folder / "predictions.csv", _PREDICTED))
        for name, folder in folder_of.items()
    }
    kinds = kinds_of(list(reversed(records.values())))
    paired = paired_table(runs, kinds)
    facts = [*_namesakes(records), *rows_compared(paired)]
    if paired.empty:
        facts.append(
            f"No other run shares a task, a protocol and a subject with {next(iter(runs))}, so nothing is paired."
        )
    for fact in facts:
        notify(fact)
    if out.suffix.lower() in TABLE:
        simulated = any(record.get("simulated") for record in records.values())
        write_csv(out, paired[COLUMNS].assign(simulated=simulated))
        return paired, list(records.values())
    facts += [
        f"{name}: {warning}" for name, record in records.items() for warning in record.get("warnings", ())
    ]
    if any(map(rests_on_bis, records.values())):
        facts.append(BIS_CAVEAT)
    scored = [part for name, tables in runs.items() for part in _scored(name, folder_of[name], tables, kinds)]
    metrics = {name: tables.metrics for name, tables in runs.items()}
    write_compare_page(out, metrics, kinds, paired, statistics(scored), _differing_settings(records), facts)
    return paired, list(records.values())
