"""doa-torch features: one tidy table for many recordings."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from doa_torch.cli.arguments import flags_of, imported
from doa_torch.cli.messages import printable, say
from doa_torch.cli.sources import sources_of
from doa_torch.errors import InputError, collected_notices, notify, require_choice
from doa_torch.io.output_gate import TABLE, require_output
from doa_torch.models.model import load_model
from doa_torch.models.model_file import described_model
from doa_torch.pipeline.extraction import extract_features
from doa_torch.pipeline.features import LAYERS, by_column
from doa_torch.progress import progress_bar
from doa_torch.settings_file import beside, new_record, require_settings_file, write_beside
from doa_torch.storage import write_csv


def _feature(name: str) -> Any:
    if "." in name:
        return imported(f"--features {name}", name)
    require_choice("each of --features", name, [*LAYERS, "or MODULE.NAME of your own"])
    return name


def chosen_features(names: Sequence[str]) -> dict[str, Any]:
    """What --features names, by column. That is the name as it was typed, since a wrapper may carry another."""
    return by_column((re.split("[.:]", name)[-1], _feature(name)) for name in names or [""])


def run(args: Namespace) -> int:
    with collected_notices() as notices:
        return _write_features(args, notices)


def _write_features(args: Namespace, notices: list[str]) -> int:
    sources = sources_of(args, args.recordings)
    inputs = [*args.recordings, args.model, *(file for source in sources for file in source.files)]
    require_output("--out", args.out, inputs, TABLE)
    require_settings_file(beside(args.out))
    features = chosen_features(args.features)
    options = {
        key: getattr(args, key)
        for key in ("length_s", "step_s", "low", "high", "notch", "resample", "order", "delay")
    }
    model = load_model(args.model) if args.model else None
    measured = []
    sizes = []
    rates = set()

    def tables() -> Iterator[pd.DataFrame]:
        with progress_bar("Measuring", len(sources)) as advance:
            for source in sources:
                try:
                    table = extract_features(source.open(), features, model=model, **options)
                except InputError as error:
                    message = source.named(error)
                    if len(sources) == 1:
                        raise InputError(message) from error
                    say(f"error: {message}")
                else:
                    measured.append(source.path)
                    sizes.append(len(table))
                    rates.add(table.sfreq[0])
                    yield table
                advance()
        if not sizes:
            raise InputError(f"No recording could be measured, so {args.out} is not written.")

    write_csv(args.out, tables())
    if len(rates) > 1:
        notify("The recordings differ in rate, and PE depends on the rate. Pass --resample to compare them.")
    lender = None if model is None else described_model(model)
    write_beside(args.out, new_record("features", flags_of(args), lender, measured, notices))
    print(
        printable(f"Wrote {sum(sizes)} rows from {len(sizes)} of {len(sources)} recording(s) to {args.out}.")
    )
    return int(len(sizes) < len(sources))
