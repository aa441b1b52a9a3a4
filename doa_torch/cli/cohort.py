"""doa-torch cohort: measures for each patient and phase, with a report."""

import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from doa_torch.cli.arguments import flags_of, model_from
from doa_torch.cli.features import chosen_features
from doa_torch.cli.messages import printable, say
from doa_torch.cli.sources import as_flags, data_set_at
from doa_torch.cohort.results import REPORT_FILE, SPECTROGRAMS, study_folder
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.study import Study, spectrogram_files
from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.datasets.listing import mark_bads
from doa_torch.errors import InputError, collected_notices
from doa_torch.evaluation.headlines import SIMULATED_CAVEAT
from doa_torch.io.formats.text import parse_number
from doa_torch.io.labels import Labels
from doa_torch.io.naming import reworded
from doa_torch.io.own_tables import is_own_table
from doa_torch.io.recording import Recording


def _named(flag: str, words: Sequence[str], example: str) -> dict[str, str]:
    pairs = {}
    for word in words:
        name, _, value = word.partition("=")
        if not name.strip() or not value.strip():
            raise InputError(f"{flag} {word} needs a name and a value, such as {example}.")
        pairs[name.strip()] = value.strip()
    return pairs


def _band(flag: str, text: str) -> tuple[float, float]:
    if not (match := re.fullmatch(r"(\d*\.?\d+) *- *(\d*\.?\d+)", text)):
        raise InputError(f"{flag} has {text!r} where it needs two frequencies in Hz, such as 12-16.")
    return float(match[1]), float(match[2])


def _ratio(text: str) -> float:
    if (ratio := parse_number(text)) is None:
        raise InputError(f"--artefact-limits has {text!r} where it needs a number, such as sharp=4.")
    return ratio


def _settings(args: Namespace) -> Settings:
    bands = _named("--bands", args.bands, "spindle=12-16")
    limits = _named("--artefact-limits", args.artefact_limits, "sharp=4")
    return Settings(
        phases=_named("--phase", args.phase, "early=induction..induction+10min"),
        bands={name: _band("--bands", text) for name, text in bands.items()},
        against=args.against,
        by=args.by,
        length_s=args.length_s,
        bandwidth=args.bandwidth,
        slope_band=_band("--slope-band", args.slope_band),
        smoothing_s=args.smoothing_s,
        resample=args.resample,
        order=args.order,
        delay=args.delay,
        seed=args.seed,
        over_time=args.over_time,
        artefacts=args.artefacts,
        artefact_limits={name: _ratio(text) for name, text in limits.items()},
        average=args.average,
        min_clean_s=args.min_clean_s,
        exclude=args.exclude,
    )


def _load(case: Case, bads: Sequence[str], columns: Collection[str] = ()) -> tuple[Recording, Labels]:
    with reworded(as_flags):
        recording, labels = case.load(columns)
    mark_bads(recording, bads)
    return recording, labels


def _data_set(args: Namespace) -> DataSet:
    if not args.study.exists():
        raise InputError(f"There is no {args.study}. Name a manifest, or a folder of recordings.")
    dataset = data_set_at(args, args.study)
    if dataset is None:
        raise InputError(
            f"{args.study} is no study. Name a manifest that lists your recordings, or their folder."
        )
    dataset.cases = [replace(case, load=partial(_load, case, args.bads)) for case in dataset]
    dataset.left_out = {
        name: why for name, why in dataset.left_out.items() if not is_own_table(args.study / name)
    }
    return dataset


def run(args: Namespace) -> int:
    settings = _settings(args)
    with collected_notices() as notices:
        dataset = _data_set(args)
        features = chosen_features(args.features) if args.features else {}
        study = Study(
            dataset, settings, features, model_from(args), args.jobs, lambda text: say(f"error: {text}")
        )
        spectrograms = list(spectrogram_files(dataset.cases).values()) if args.spectrograms else []
        with study_folder("--out", args.out, args.over_time, spectrograms) as staged:
            results = study.run(staged / SPECTROGRAMS if args.spectrograms else None)
            results = replace(results, notices=notices)
            record = results.details.record
            record["settings"] = flags_of(args) | record["settings"]
            results.write(staged)
    print(f"Measured {results.summary.recording.nunique()} of {len(dataset)} recording(s).")
    if len(results.left_out):
        print(
            f"left_out.csv lists {len(results.left_out)} recording(s), phase(s) or measure(s), each with the reason."
        )
    for label, best in results.pk.groupby("label", sort=False).first().iterrows():
        print(printable(f"Best against {label}: {best.measure}, with a Pk of {best.pk:.3f}."))
    if len(results.pk):
        print("Pk is 0.5 by chance and 1 at best. The index learnt from BIS, which gives it a head start.")
    if dataset.simulated:
        print(SIMULATED_CAVEAT)
    print(printable(f"Tables: {args.out}"), printable(f"Report: {args.out / REPORT_FILE}"), sep="\n")
    print("Research software, not a medical device.")
    return int(bool(study.failures))
