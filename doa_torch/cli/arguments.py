"""What the commands' shared flags stand for."""

import pkgutil
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from doa_torch.data.reading import find_channel, naming, open_recording
from doa_torch.data.recording import FileRecording
from doa_torch.errors import InputError

if TYPE_CHECKING:
    from doa_torch.monitor.model import Model


def recording_from(args: Namespace, path: Path) -> FileRecording:
    recording = open_recording(path, args.sfreq, args.unit, args.channels, args.variable)
    with naming(path):
        recording.bads += [recording.ch_names[find_channel(name, recording.ch_names)] for name in args.bads]
    return recording


def model_from(args: Namespace) -> "Model":
    from doa_torch.monitor.model import load_model

    classes = {}
    for name in args.trust:
        sys.path.append(str(Path.cwd()))
        try:
            classes[name] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"--trust {name} cannot be imported ({error}). Put its folder on PYTHONPATH."
            ) from error
    return load_model(args.model, args.task, trust=list(classes.values()))


def require_output(flag: str, path: Path | None, inputs: Iterable[Path | None]) -> None:
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"{flag} {path} is a folder. Name a file.")
    for other in filter(None, inputs):
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise InputError(f"{flag} {path} would overwrite a file that this command uses. Name another.")
