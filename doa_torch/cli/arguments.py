"""What the commands' shared flags stand for."""

import sys
import traceback
from argparse import Namespace
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from doa_torch.datasets.listing import mark_bads
from doa_torch.errors import InputError
from doa_torch.io.reading import open_recording
from doa_torch.io.recording import FileRecording

if TYPE_CHECKING:
    from doa_torch.models.model import Model


def recording_from(args: Namespace, path: Path) -> FileRecording:
    recording = open_recording(
        path, args.sfreq, args.unit, args.channels, args.variable, args.gain, args.encoding
    )
    mark_bads(recording, args.bads)
    return recording


def imported(what: str, name: str) -> Any:
    """The user's class or function, from the working folder or the installed packages."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    parts = str(name).replace(":", ".").split(".")
    if parts[0] == "__main__":
        raise InputError(
            f"{what} was defined in a script, which a command cannot import. Move it into a module, and train again."
        )
    for end in range(len(parts) - 1, 0, -1):
        module = ".".join(parts[:end])
        try:
            return reduce(getattr, parts[end:], import_module(module))
        except Exception as error:  # whatever the user's module raises
            if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
                continue
            frames = [
                frame
                for frame in traceback.extract_tb(error.__traceback__)[1:]
                if "importlib" not in frame.filename
            ]
            where = ""
            if frames:
                where = f" in {frames[-1].filename}, line {frames[-1].lineno}"
            raise InputError(
                f"{what} cannot be imported: {type(error).__name__}: {error}{where}. Mend that."
            ) from error
    raise InputError(
        f"{what} cannot be imported: there is no module {parts[0]!r}. Write MODULE.NAME, and put its folder "
        "on PYTHONPATH."
    )


def flags_of(args: Namespace) -> dict[str, Any]:
    """Each flag's value, with those that were left at their defaults."""
    return {
        name: value
        for name, value in vars(args).items()
        if name not in ("command", "recording", "recordings")
    }


def covariates_from(args: Namespace) -> dict[str, str]:
    for given in args.covariate:
        if "=" not in given:
            raise InputError(f"--covariate {given} has no value. Write NAME=VALUE, such as age=70.")
    return dict(given.split("=", 1) for given in args.covariate)


def model_from(args: Namespace) -> "Model":
    from doa_torch.models.model import load_model

    return load_model(args.model, args.task, trust=[imported(f"--trust {name}", name) for name in args.trust])
