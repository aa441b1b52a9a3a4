"""What a reader must know before they trust a comparison."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from doa_torch.errors import some_of
from doa_torch.evaluation.parts import VALIDATION
from doa_torch.evaluation.resampling import FEW_PATIENTS
from doa_torch.protocols import External
from doa_torch.runs.comparing.contests import Contest
from doa_torch.runs.comparing.selection import TUNED
from doa_torch.runs.provenance import is_foreign

LEVEL = 0.05
Record = dict[str, Any]


def _contents(record: Record) -> dict[str, set[str]]:
    """For each subject, what stands for their recordings."""
    found: dict[str, set[str]] = {}
    for recording in record["inputs"].values():
        marks = [*recording["sha256"].values(), *recording.get("digests", ()), recording["fingerprint"]]
        found.setdefault(recording["subject"], set()).update(marks)
    return found


def _of_records(records: Mapping[str, list[Record]]) -> Iterator[str]:
    reference = next(iter(records))
    before = _contents(records[reference][0])
    for name, seeds in records.items():
        for record in seeds:
            yield from (f"{name}: {warning}" for warning in record.get("warnings", ()))
        if is_foreign(seeds[0]["config"]):
            yield f"{name} was made by other software, so nothing shows whether it was trained on the test patients."
        after = _contents(seeds[0])
        if strangers := sorted(
            subject for subject in before.keys() & after if not before[subject] & after[subject]
        ):
            yield (
                f"{name} and {reference} have other recordings under the same names, as for {strangers[0]}. "
                "They are paired by name."
            )


def _of_patients(contest: Contest, n_tests: int) -> Iterator[str]:
    n_patients = min(len(entry.patients) for entry in contest.entries)
    least_p = 2.0 ** (1 - n_patients) * n_tests  # if every patient favours the same model
    if n_patients < FEW_PATIENTS:
        yield f"only {n_patients} patient(s) were scored, too few to trust an interval or to show a difference."
    elif least_p >= LEVEL:
        yield f"{n_patients} patients are too few to show a difference among {n_tests} tests, however large it is."
    if any(not entry.part.is_on_unseen for entry in contest.entries):
        yield "each model was trained on other windows of its test patients, which flatters it."


def _of_folds(contest: Contest) -> Iterator[str]:
    folds = {
        name: {entry.folds for entry in seeds}
        for name, seeds in contest.by_model.items()
        if seeds[0].part.protocol != External.name and seeds[0].folds
    }
    if varying := [
        name for name, own in folds.items() if len({frozenset().union(*seed) for seed in own}) > 1
    ]:
        yield (
            f"the seeds of {some_of(varying)} tested different patients, and only those in common count. Give all the "
            "same split_seed."
        )
    reference = next(iter(folds), "")
    if others := [name for name in folds if folds[name] != folds[reference]]:
        yield (
            f"{some_of(others)} had different folds from {reference}, so a difference may come from who was trained "
            "on. Give all the same split_seed, or use the protocol fixed."
        )


def _of_rows(contest: Contest) -> Iterator[str]:
    counts = {entry.n_rows for entry in contest.entries}
    if not contest.n_common and len(contest.entries) > 1 and counts != {0}:
        yield (
            "the runs have no row in common, as their patients, their windows or the names of their recordings differ, "
            "or as one has lost its predictions.csv. "
            "Each is scored on its own rows, so a difference may come from the rows and not from the models."
        )
    elif counts != {contest.n_common}:
        most = {name: max(entry.n_rows for entry in seeds) for name, seeds in contest.by_model.items()}
        losses = [
            f"{name} scored {n_rows:,} rows and lost {n_rows - contest.n_common:,}"
            for name, n_rows in most.items()
            if n_rows > contest.n_common
        ]
        yield f"all are scored on the {contest.n_common:,} rows in common: {some_of(losses, 300)}."
    if others := list(dict.fromkeys(entry.model for entry in contest.entries if entry.has_other_labels)):
        yield f"{some_of(others)} had other labels than {contest.entries[0].model} on the same rows."


def caveats(records: Mapping[str, list[Record]], contests: Sequence[Contest], n_tests: int) -> list[str]:
    """`records` has those of each model's runs."""
    found = list(_of_records(records))
    scopes: dict[str, list[str]] = {}
    for contest in contests:
        for text in (*_of_patients(contest, n_tests), *_of_folds(contest), *_of_rows(contest)):
            scopes.setdefault(text, []).append(f"{contest.task} ({contest.title})")
    found += [f"For {' and '.join(where)}, {text}" for text, where in scopes.items()]
    if len(records) > 1 and not n_tests:
        found.append("No two models share a target, a protocol and two patients, so no difference is tested.")
    has_many = any(
        len(contest.by_model) > 2 and not contest.title.endswith(VALIDATION) for contest in contests
    )
    if has_many and TUNED in records:
        found.append(f"The best of many test scores flatters its model, so report the row {TUNED}.")
    elif has_many:
        found.append(
            "The best of many test scores flatters its model. To report a tuned model, choose inside the folds, "
            "with inner_folds or select."
        )
    return list(dict.fromkeys(found))
