"""Build a job from its config and run it. Lightning starts this module once for each device."""

import inspect
import json
import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from doa_torch.cli.messages import plain_notices
from doa_torch.errors import InputError, notices_to
from doa_torch.pipeline.recipe import is_ours
from doa_torch.runs.job import Job, require_keys
from doa_torch.runs.run import run


def _target(key: str, spec: object) -> Any:
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise InputError(
            f"{key} must name a class or function under _target_, got {spec!r}. Choose an option of its group."
        )
    try:
        return get_object(spec["_target_"])
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{key}: {spec['_target_']} cannot be imported. Check the name, and put its folder on PYTHONPATH."
        ) from error


def _bound(key: str, spec: dict[str, Any]) -> Callable[..., Any]:
    """As `hydra.utils.instantiate` with `_partial_`, but a wrong key is named and errors keep their own words."""
    target = _target(key, spec)
    arguments = {name: value for name, value in spec.items() if name != "_target_"}
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        require_keys(key, arguments, list(parameters))
    return partial(target, **arguments)


def carry_out(config: dict[str, Any], folder: Path, command: str) -> dict[str, Any] | None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric", "hydra.utils"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    sys.path += [str(Path.cwd())] * (str(Path.cwd()) not in sys.path)  # for a user's own module
    specs = {f"features.{name}": spec for name, spec in (config.get("features") or {}).items()}
    specs["model.member"] = config["model"].get("member") if isinstance(config["model"], dict) else None
    targets = {key: _target(key, spec) for key, spec in specs.items()}
    job = Job(
        config,
        folder,
        command,
        _bound("data", config["data"]),
        [_bound(f"protocol.{name}", spec)() for name, spec in config.get("protocol", {}).items()],
        _bound("study", config["study"]) if config["study"] else None,
        _bound("logger", config["logger"]) if config.get("logger") else None,
        {
            specs[key]["_target_"]: target
            for key, target in targets.items()
            if not is_ours(specs[key]["_target_"])
        },
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|torchmetrics|torch.utils")
        return run(job)


def _end_with_parent() -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main(order: Path) -> None:
    """`order` holds the job. Any process that fails leaves its message beside it."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    config, folder, command = json.loads(order.read_text("utf-8"))
    try:
        with plain_notices() if os.environ.get("LOCAL_RANK", "0") == "0" else notices_to(lambda _: None):
            carry_out(config, Path(folder), command)
    except InputError as error:
        order.with_name(f"{os.getpid()}.error").write_text(str(error), "utf-8")
        os._exit(1)
    except KeyboardInterrupt:
        os._exit(130)
    except RuntimeError as error:
        if "gloo" not in str(error) and "NCCL" not in str(error):
            raise
        os._exit(1)  # another process has died, which the parent reports


if __name__ == "__main__":
    main(Path(sys.argv[1]))
