"""Whether a job is the run that a folder has a record of, and so may resume it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from doa_torch.errors import InputError
from doa_torch.runs.provenance import Invocation, chosen_by, read_provenance
from doa_torch.storage import flattened

# These decide how a run is carried out, and not what it finds.
OPERATING_KEYS = (
    *("cache", "logger", "memory_mb", "workers", "overwrite", "trust"),
    *("checkpoint_every_s", "collective_timeout_min", "report", "refit"),
)
_MAX_NAMED = 5
# The data is compared by its content, so it may move.
_FREE_KEYS = (
    *OPERATING_KEYS,
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.strategy",
)


def is_free(key: str) -> bool:
    in_data = key.startswith("data.") and key.endswith((".root", ".path", ".labels"))
    return in_data or any(f"{key}.".startswith(f"{free}.") for free in _FREE_KEYS)


def listed(changes: list[str]) -> str:
    if len(changes) > _MAX_NAMED:
        changes = [*changes[:_MAX_NAMED], "and more"]
    return "; ".join(changes)


def deciding_keys(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in flattened(config) if not is_free(key)}


def _config_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before = deciding_keys(old)
    after = deciding_keys(new)
    return [
        f"{key} was {before.get(key, 'not set')}, and is now {after.get(key, 'not set')}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]


def _has_changed(old: dict[str, Any], new: dict[str, Any]) -> bool:
    # Of two files with one name, 0.3 recorded only the later. That is then all there is to compare.
    as_earlier = {re.sub(r" \(\d+\)$", "", name): checksum for name, checksum in new["sha256"].items()}
    if as_earlier == old.get("sha256") != new["sha256"]:
        return old["subject"] != new["subject"]
    return any(old.get(key) != new.get(key) for key in ("subject", "sha256", "fingerprint"))


def _input_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in {**old, **new}:
        if name not in old:
            yield f"the recording {name} is new"
        elif name not in new:
            yield f"the recording {name} is gone"
        elif _has_changed(old[name], new[name]):
            yield f"the recording {name} has changed"


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    old_code = old.get("code", {})
    code = [
        f"the code of {name} has changed"
        for name, digest in new["code"].items()
        if old_code.get(name, digest) != digest
    ]
    return [
        *_config_differences(old["config"], new["config"]),
        *code,
        *_input_differences(old["inputs"], new["inputs"]),
    ]


def stored_config(folder: Path, invocation: Invocation, config: dict[str, Any]) -> dict[str, Any] | None:
    """If the same command began this run under an earlier release, the config with that one's defaults."""

    def choices(overrides: list[str]) -> dict[str, str]:
        return {key: value for key, value in chosen_by(overrides).items() if not is_free(key)}

    if config.get("overwrite"):
        return None
    old = None
    with suppress(InputError):  # `RunFolder` reports it
        old = read_provenance(folder)
    if not (old and "inputs" in old and old.get("keeps_defaults")):
        return None
    if choices(old["overrides"]) != choices(invocation["overrides"]):
        return None
    stored = old["config"] | {key: config[key] for key in OPERATING_KEYS if key in config}
    for section in ("data", "trainer"):
        free = {key: value for key, value in config[section].items() if is_free(f"{section}.{key}")}
        stored[section] = stored[section] | free
    return stored


def kept_defaults(stored: dict[str, Any], today: dict[str, Any]) -> list[str]:
    """A warning, if the `stored_config` differs from what the same command means today."""
    if not (changes := _config_differences(stored, today)):
        return []
    return [
        f"This run keeps the defaults of the release that began it: {listed(changes)}. "
        "overwrite=true starts it again with today's."
    ]
