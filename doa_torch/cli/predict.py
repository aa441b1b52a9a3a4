"""doa-torch predict: a model on one recording, or on many."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from doa_torch.cli.arguments import covariates_from, flags_of, model_from
from doa_torch.cli.messages import printable, say
from doa_torch.cli.sources import GivenRecording, is_data_set, sources_of
from doa_torch.datasets.folder import bare_name
from doa_torch.errors import InputError, collected_notices, notify
from doa_torch.io.labels import Labels
from doa_torch.io.output_gate import PAGE, TABLE, require_output_folder, require_outputs
from doa_torch.models.model import Model
from doa_torch.models.model_file import described_model
from doa_torch.models.readings import rounded, summary
from doa_torch.models.watch import alarm_of
from doa_torch.settings_file import beside, new_record, require_settings_file, write_beside
from doa_torch.storage import write_csv


class _Request(NamedTuple):
    source: GivenRecording
    out: Path
    report: Path | None
    notices: Sequence[str] = ()  # those of the whole command, before any recording was opened


def _record(args: Namespace, model: Model, source: GivenRecording, notices: list[str]) -> dict[str, Any]:
    alarm = alarm_of(model, args.alarm_threshold, args.alarm_hold_s)
    settings = flags_of(args) | {"alarm_threshold": alarm.threshold, "alarm_hold_s": alarm.hold_s}
    return new_record("predict", settings, described_model(model), [source.path], notices)


def _labels_to_draw(source: GivenRecording) -> Labels | None:
    try:
        return source.labels()
    except InputError as error:
        notify(f"{error} Until then, the report is drawn without those labels.")
        return None


def _predict(args: Namespace, model: Model, request: _Request) -> None:
    with collected_notices() as own_notices:
        recording = request.source.open()
        names = model.covariate_names
        covariates = request.source.lacks(names) | covariates_from(args) | request.source.covariates(names)
        table = model.predict(
            recording,
            covariates=covariates,
            alarm_threshold=args.alarm_threshold,
            alarm_hold_s=args.alarm_hold_s,
        )
        labels = _labels_to_draw(request.source) if request.report else None
    notices = [*request.notices, *own_notices]
    write_csv(request.out, rounded(table, model.output))
    write_beside(request.out, _record(args, model, request.source, notices))
    print(printable(f"Wrote {len(table)} rows to {request.out}."), *summary(table, model.output), sep="\n")
    if request.report:
        from doa_torch.report.recording_page import write_recording_page  # matplotlib is slow to load

        write_recording_page(request.report, recording, table, model, labels, notices)
        print(printable(f"Report: {request.report}"))


def _output_names(sources: list[GivenRecording]) -> list[str]:
    """Each recording's name without its ending, with as much more of its path as tells it from the others."""
    names = [bare_name(source.path, source.name).as_posix() for source in sources]
    with_endings = [source.name.as_posix() for source in sources]
    whole_paths = [source.path.resolve().as_posix().strip("/").replace(":", "") for source in sources]
    for longer_names in (with_endings, whole_paths):
        counts = Counter(name.casefold() for name in names)
        names = [
            name if counts[name.casefold()] == 1 else longer for name, longer in zip(names, longer_names)
        ]
    return names


def _requests_in_folders(args: Namespace, sources: list[GivenRecording]) -> list[_Request]:
    require_output_folder("--out", args.out)
    require_output_folder("--report", args.report)
    return [
        _Request(source, args.out / f"{name}.csv", args.report and args.report / f"{name}.html")
        for source, name in zip(sources, _output_names(sources))
    ]


def _predict_many(args: Namespace, model: Model, requests: list[_Request]) -> int:
    n_done = 0
    for request in requests:
        try:
            _predict(args, model, request)
            n_done += 1
        except InputError as error:
            say(f"error: {request.source.named(error)}")
    print(f"Done: {n_done} of {len(requests)} recording(s).")
    return int(n_done < len(requests))


def run(args: Namespace) -> int:
    first, *others = args.recording
    with collected_notices() as of_sources:
        sources = sources_of(args, args.recording)
    names_folder = args.out.is_dir() or (first.is_dir() and not args.out.suffix)
    is_many = bool(others) or names_folder or is_data_set(first)
    if is_many:
        requests = _requests_in_folders(args, sources)
    else:
        requests = [_Request(sources[0], args.out, args.report)]
    inputs = [*args.recording, args.model, *(file for source in sources for file in source.files)]
    require_outputs("--out", [request.out for request in requests], inputs, TABLE)
    require_outputs(
        "--report", [request.report for request in requests if request.report], [*inputs, args.out], PAGE
    )
    for request in requests:
        require_settings_file(beside(request.out))
    with collected_notices() as of_model:
        model = model_from(args)
    requests = [request._replace(notices=[*of_sources, *of_model]) for request in requests]
    code = 0
    if is_many:
        code = _predict_many(args, model, requests)
    else:
        _predict(args, model, requests[0])
    print("Research software, not a medical device.")
    return code
