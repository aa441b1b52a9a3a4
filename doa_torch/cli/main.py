"""The command line. It imports a command only to run it, so that help answers at once."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from doa_torch.cli.importing import lasting_imports
from doa_torch.cli.messages import plain_messages
from doa_torch.cli.parser import build_parser


def _before_exit(command: str) -> None:
    """A plain `predict` skips Python's last collection. Elsewhere, libraries on nanobind would report leaks."""
    if command == "predict" and "matplotlib" not in sys.modules:
        gc.freeze()
    else:
        gc.unfreeze()


def _command(name: str, owns_process: bool) -> ModuleType:
    if not owns_process:
        return import_module(f"doa_torch.cli.{name}")
    with lasting_imports():
        command = import_module(f"doa_torch.cli.{name}")
    atexit.register(_before_exit, name)
    return command


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with plain_messages() as outcome:
            if words[:1] in (["train"], ["evaluate"]):
                outcome.code = _command("train", argv is None).run(*words)
            else:
                args = build_parser().parse_args(words)
                if getattr(args, "channels", None):
                    args.channels = [name for names in args.channels for name in names]
                outcome.code = _command(args.command, argv is None).run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return outcome.code
