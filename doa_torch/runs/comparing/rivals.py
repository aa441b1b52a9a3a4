"""Which runs are seeds of one model, and what each model is called."""

import json
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError, notify, some_of
from doa_torch.runs.provenance import chosen_by
from doa_torch.runs.results import Results
from doa_torch.runs.same_run import deciding_keys, is_free
from doa_torch.storage import digest

Models = dict[str, list[Results]]  # each model's runs, one for each seed
_SEEDS = ("seed", "split_seed")
_OF_SCORING = ("protocol", "inner_folds")  # which name a model only if nothing else tells it apart
_MOST_KEYS = 3  # in a name, if the folders have names of their own


def seeds_of(run: Results) -> tuple[Any, ...]:
    return tuple(map(run.settings.get, _SEEDS))


def settings_of(run: Results) -> dict[str, str]:
    """Those that decide its results, except for the seeds."""
    return {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in deciding_keys(run.settings).items()
        if key not in _SEEDS
    }


def _identity(run: Results) -> str:
    record = run.record
    recordings = sorted(recording["fingerprint"] for recording in record["inputs"].values())
    return digest([settings_of(run), recordings, record.get("code"), [part.key for part in run.parts]])


def _pooled(runs: Sequence[Results]) -> list[list[Results]]:
    """Two runs with the same settings and seeds differ in something that no record shows, so they stay apart."""
    models: dict[tuple[str, int], list[Results]] = {}
    for run in runs:
        identity = _identity(run)
        for number in count():
            others = models.setdefault((identity, number), [])
            if seeds_of(run) not in map(seeds_of, others):
                others.append(run)
                break
    return list(models.values())


def require_seeds(name: str, runs: Sequence[Results]) -> None:
    """For runs that a user has put under one name. A slip in a job's number must not pass for scatter."""
    if len({run.folder or id(run) for run in runs}) < len(runs):
        raise InputError(f"runs[{name!r}] has the same run twice. Give each seed once.")
    if keys := list(differing(list(map(settings_of, runs))).columns):
        notify(f"The runs of {name} are pooled as seeds, although they differ in {some_of(keys, 120)}.")


def differing(settings: Sequence[dict[str, str]]) -> pd.DataFrame:
    """A row for each, with the keys in which they differ."""
    table = pd.DataFrame(settings, range(len(settings))).fillna("")
    return table.loc[:, table.replace({"True": "true", "False": "false"}).nunique() > 1]


def _overrides_of(run: Results) -> dict[str, str]:
    chosen = chosen_by(run.record["overrides"])
    names_data = [key for key in chosen if key.startswith("data.")]
    return {
        key: value
        for key, value in chosen.items()
        if key in names_data or not (is_free(key) or key in _SEEDS)
    }


def _short(key: str, value: str) -> str:
    """model=gru -> gru; task.module._target_=my_nets.Attention -> module=Attention"""
    if key == "model":
        return value
    if not key.endswith("._target_"):
        return f"{key}={value}"
    return f"{key.split('.')[-2]}={value.rpartition('.')[2]}"


def _names_from(settings: pd.DataFrame) -> list[str]:
    return [
        " ".join(_short(str(key), value) for key, value in row.items() if value) or "defaults"
        for _, row in settings.iterrows()
    ]


def folder_names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    for length in range(1, max(len(folder.parts) for folder in folders) + 1):
        names = ["/".join(folder.parts[-length:]) for folder in folders]
        if len(set(names)) == len(folders):
            break
    return names


def _possible_names(firsts: Sequence[Results]) -> Iterator[list[str]]:
    """From the best to the last resort. `firsts` has one run of each model."""
    overrides = list(map(_overrides_of, firsts))
    tables = [differing(overrides), differing(list(map(settings_of, firsts)))]
    if len(firsts) == 1:
        yield [overrides[0].get("model", "the model")]
    tables.insert(0, tables[0][[key for key in tables[0] if key.partition(".")[0] not in _OF_SCORING]])
    yield from (_names_from(table) for table in tables if table.shape[1] <= _MOST_KEYS)
    folders = [run.folder for run in firsts if run.folder]
    has_folders = len(folders) == len(firsts)
    if has_folders and not any(folder.name.isdigit() for folder in folders):
        yield folder_names(folders)
    yield from map(_names_from, tables[:2])
    if has_folders:
        yield folder_names(folders)
    yield [f"model {number}" for number in range(1, len(firsts) + 1)]


def as_models(runs: Sequence[Results]) -> Models:
    """Runs that differ only in their seeds are one model. Each model is named by what sets it apart."""
    models = _pooled(runs)
    names = next(
        names for names in _possible_names([seeds[0] for seeds in models]) if len(set(names)) == len(models)
    )
    return dict(zip(names, models))
