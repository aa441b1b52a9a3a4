"""The flags of every command."""

import argparse
from pathlib import Path

from doa_torch.version import __version__

_SOURCES = "a file, a case's folder, a manifest, or a data set's folder"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "needed only where the file cannot tell")
    group.add_argument("--sfreq", type=float, metavar="HZ", help="the sampling rate")
    group.add_argument("--unit", help="uV, mV, V or nV")
    group.add_argument(
        "--channels", type=_names, nargs="+", metavar="A,B", help="labels or 10-20 sites (default: all EEG)"
    )
    group.add_argument(
        "--variable", metavar="NAME", help="the array of a MATLAB or .npz file, or the stream of XDF"
    )
    group.add_argument("--gain", type=float, metavar="UV", help="the microvolts in a count, for raw counts")
    group.add_argument("--encoding", metavar="NAME", help="of text that is not UTF-8, such as cp1251")
    group.add_argument(
        "--bads", type=_names, default=[], metavar="A,B", help="electrodes that you know to be bad"
    )


def _add_labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels",
        type=Path,
        action="append",
        metavar="FILE",
        help="a table of labels and artefacts for all subjects of a folder or a manifest; repeat it for several",
    )


def _add_model(parser: argparse.ArgumentParser, with_alarm: bool = True) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model", type=Path, metavar="RUN_DIR", help="a trained run (default: the shipped depth index)"
    )
    group.add_argument("--task", help="one of that run's tasks")
    group.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="MODULE.CLASS",
        help="import a class of your own that the run used",
    )
    if not with_alarm:
        return
    group.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one that the model needs, such as age=70; an empty value if it is not known",
    )
    group.add_argument(
        "--alarm-threshold", type=float, metavar="P", help="the p_conscious that raises the alarm"
    )
    group.add_argument("--alarm-hold-s", type=float, metavar="S", help="for how long it must hold")


def _add_ordinal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--order", type=int, default=3, help="of PE (default: 3)")
    parser.add_argument("--delay", type=int, default=1, help="of PE, in samples (default: 1)")


def _add_cohort(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="a manifest, or a data set's folder")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--by", metavar="COLUMN", help="a column of the manifest that splits the figures")
    parser.add_argument(
        "--against",
        type=_names,
        action="extend",
        metavar="A,B",
        help="rank the measures against bis, conscious, or columns of the label files (default: bis, if any)",
    )
    parser.add_argument(
        "--phase",
        action="append",
        default=[],
        metavar="NAME=FROM..TO",
        help="add or change a phase. Where label files have no column phase, the usual ones are "
        "baseline=start..induction-30, maintenance=induction+120|start..recovery-180|end and "
        "emergence=recovery-180..recovery",
    )
    parser.add_argument(
        "--over-time", action="store_true", help="also save a table with a row for each window"
    )
    _add_cohort_measures(parser)
    _add_leaving_out(parser)
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="recordings at once (default: the cores, up to 8)"
    )
    parser.add_argument("--seed", type=int, default=0, help="for resampling patients (default: 0)")
    _add_labels(parser)
    _add_model(parser, with_alarm=False)
    _add_reading(parser)


def _add_leaving_out(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what is left out")
    group.add_argument(
        "--exclude", metavar="COLUMN", help="the recordings with a yes in this column of the manifest"
    )
    group.add_argument(
        "--min-clean-s", type=float, default=0.0, metavar="S", help="the phases with less clean EEG"
    )
    group.add_argument(
        "--artefacts",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="the windows that are far larger, sharper or flatter than the EEG around them (default: left out)",
    )
    group.add_argument(
        "--artefact-limits",
        type=_names,
        action="extend",
        default=[],
        metavar="NAME=RATIO,...",
        help="how far (default: large=5,sharp=3,quiet=5)",
    )


def _add_cohort_measures(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--average",
        choices=("mean", "median"),
        default="mean",
        help="over the windows of a phase (default: mean)",
    )
    parser.add_argument(
        "--bands",
        type=_names,
        action="extend",
        default=[],
        metavar="NAME=LOW-HIGH,...",
        help="add or change bands (always: slow=0.1-1, delta=1-4, theta=4-8, alpha=8-12, beta=12-30, gamma=30-45)",
    )
    parser.add_argument(
        "--features",
        type=_names,
        action="extend",
        default=[],
        metavar="A,B",
        help="further measures beside PE, as for `doa-torch features`",
    )
    parser.add_argument("--spectrograms", action="store_true", help="also save each recording's spectrogram")
    parser.add_argument("--length-s", type=float, default=4.0, metavar="S", help="of a window (default: 4)")
    parser.add_argument(
        "--bandwidth", type=float, default=1.0, metavar="HZ", help="of the tapers (default: 1)"
    )
    parser.add_argument(
        "--slope-band",
        default="2-40",
        metavar="LOW-HIGH",
        help="of the aperiodic slope, in Hz (default: 2-40)",
    )
    parser.add_argument(
        "--smoothing-s",
        type=float,
        default=20.0,
        metavar="S",
        help="of a measure, for Pk and over time (default: 20)",
    )
    parser.add_argument(
        "--resample", type=float, metavar="HZ", help="the rate of the features (default: the lowest recorded)"
    )
    _add_ordinal(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN_DIR", help="a run, or a whole sweep")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the table as .md or .tex, a page (.html), or each run's differences from the first (.csv)",
    )


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, help=_SOURCES)
    _add_labels(parser)
    _add_reading(parser)


def _add_features(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recordings", type=Path, nargs="+", metavar="recording", help=_SOURCES)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    parser.add_argument(
        "--features",
        type=_names,
        default=["pe", "tespar_s"],
        metavar="A,B",
        help="of pe, weighted_pe, multiscale_pe, composite_pe, patterns, tespar_s, tespar_a, band_powers, "
        "spectral_shape, spectral_edge, median_frequency, spectral_entropy, beta_ratio, suppression_ratio, "
        "spikiness, sample_entropy, approximate_entropy, higuchi_dimension, multitaper_spectrum, or MODULE.NAME "
        "of any module or function, such as antropy.detrended_fluctuation (default: pe,tespar_s)",
    )
    parser.add_argument("--length-s", type=float, default=2.0, metavar="S", help="of a window (default: 2)")
    parser.add_argument("--step-s", type=float, metavar="S", help="between windows (default: their length)")
    parser.add_argument(
        "--low",
        type=float,
        default=0.5,
        metavar="HZ",
        help="the filter's lower edge; 0 for none (default: 0.5)",
    )
    parser.add_argument("--high", type=float, metavar="HZ", help="its upper edge (default: none)")
    parser.add_argument(
        "--notch",
        type=float,
        nargs="*",
        default=[50.0, 60.0],
        metavar="HZ",
        help="mains to remove (default: 50 60)",
    )
    parser.add_argument(
        "--resample", type=float, metavar="HZ", help="one rate for all files, as PE depends on it"
    )
    _add_ordinal(parser)
    parser.add_argument("--model", type=Path, metavar="RUN_DIR", help="a run that lends its TESPAR alphabet")
    _add_labels(parser)
    _add_reading(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, nargs="+", help=_SOURCES)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE.csv|FOLDER", help="for several recordings, a folder"
    )
    parser.add_argument("--report", type=Path, metavar="FILE.html|FOLDER", help="also draw them")
    _add_labels(parser)
    _add_model(parser)
    _add_reading(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=float, required=True, metavar="N", help="of EEG in each item of a batch"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.onnx")
    parser.add_argument(
        "--streaming",
        action="store_true",
        help="take chunks of that length, and carry a state from each to the next",
    )
    _add_model(parser, with_alarm=False)


def _add_monitor(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--replay", type=Path, metavar="RECORDING")
    source.add_argument("--lsl", metavar="NAME", help="a Lab Streaming Layer stream")
    parser.add_argument(
        "--speed", type=float, default=1.0, help="of a replay; 0 for as fast as possible (default: 1)"
    )
    parser.add_argument(
        "--wait-s", type=float, default=30.0, metavar="S", help="for the stream to appear (default: 30)"
    )
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="log the rows as they come")
    parser.add_argument("--web", action="store_true", help="also serve a live page for a browser")
    parser.add_argument("--host", help="the page's address (default: 127.0.0.1, this machine alone)")
    parser.add_argument("--port", type=int, help="its port; 0 for any free one (default: 8750)")
    _add_model(parser)
    _add_reading(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="doa-torch",
        description="Depth of anaesthesia from EEG. Research software, not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"doa-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )

    command("train", "train and score a model, with Hydra's overrides")
    command("evaluate", "score a frozen model on a labelled data set, with the same overrides")
    _add_compare(
        command("compare", "set models side by side, with seeds pooled and paired differences from the first")
    )
    _add_info(command("info", "show what a recording or a data set holds, and how it was understood"))
    _add_features(command("features", "write features of each channel and window as one table"))
    _add_cohort(command("cohort", "measure each patient in each phase, with group spectra, Pk and a report"))
    _add_predict(command("predict", "write the depth index, or a trained run's predictions, for recordings"))
    _add_export(command("export", "write a model as ONNX, from raw EEG of a stated length to its outputs"))
    _add_monitor(command("monitor", "show the index and the alarm live"))
    return parser
