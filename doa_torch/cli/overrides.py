"""Hydra's grammar, made kinder: paths need no quotes, and its errors are short."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException

from doa_torch.errors import InputError, import_extra

_PATH_KEYS = re.compile(
    r"data\.(\w+\.)?(root|path)|cache\.dir|hydra\.(run|sweep)\.dir|pretrained|protocol\.fixed\.folds"
)
_JOINED = re.compile(r"data=(\w+(?:\+\w+)+|\[\w+(?:, ?\w+)*\])")
_EXTRAS = {
    r"(sweep|hydra/launcher)=joblib": ("hydra_plugins.hydra_joblib_launcher", "joblib"),
    r"sweep=slurm|hydra/launcher=submitit\w+": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    r"(sweep|hydra/sweeper)=optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
    r"logger=tensorboard": ("tensorboard", "tensorboard"),
}


def quoted(key: str, path: str) -> str:
    # In Hydra's quotes, backslashes are doubled only before a quote, the closing one included.
    escaped = re.sub(r"\\+(?='|$)", lambda backslashes: 2 * backslashes[0], path).replace("'", "\\'")
    return f"{key}='{escaped}'"


def _prepared(word: str) -> str:
    """Quote a path, unless it is quoted or is a list of paths to sweep. Check for the extra that an option needs."""
    for pattern, (module, extra) in _EXTRAS.items():
        if re.fullmatch(pattern, word):
            import_extra(module, extra, word)
    key, _, value = word.partition("=")
    if not _PATH_KEYS.fullmatch(key) or value in ("", "null", "shipped") or value[0] in "'\"":
        return word
    if key == "protocol.fixed.folds" and value.startswith("[["):  # the folds themselves
        return word
    if re.fullmatch(r"[\w.-]*/[\w./-]*", value, re.ASCII):
        return word
    if "," in value and key.startswith(("data.", "pretrained")) and not Path(value).expanduser().exists():
        return word
    return quoted(key, str(Path(value).expanduser()))


def _joined(word: str) -> list[str]:
    """data=ntuh+eegmat, or data=[ntuh,eegmat], puts each part's config under its name. A second folder is folder2."""
    if not (match := _JOINED.fullmatch(word)):
        return [word]
    parts = re.findall(r"\w+", match[1])
    if len(parts) == 1:
        return [f"data={parts[0]}"]
    words = ["data=joined"]
    for place, part in enumerate(parts):
        name = part
        if n_before := parts[:place].count(part):
            name += str(n_before + 1)
        words.append(f"+data@data.{name}={part}")
    return words


def _offer_own_models(options: str) -> None:
    """model=MODULE.CLASS becomes an option of the group, with the base config's settings."""
    for name in options.split(","):
        if re.fullmatch(r"\w+(\.\w+)+", name) and not name.endswith(".yaml"):
            ConfigStore.instance().store(name, {"member": {"_target_": name}}, group="model")


def prepared(command: str, words: Sequence[str]) -> list[str]:
    """The overrides for Hydra, after the defaults that this command or a pretrained model brings."""
    given = dict(word.split("=", 1) for word in words if "=" in word)
    _offer_own_models(given.get("model", ""))
    defaults = {}
    if given.get("pretrained", "null") != "null":
        defaults = {"experiment": "pretrained"}
    if command == "evaluate":
        if given.get("protocol", "external") != "external":
            raise InputError(
                "evaluate scores a frozen model on all the data, so it takes no protocol. To fine-tune, use train."
            )
        defaults = {
            "experiment": "pretrained",
            "pretrained": "shipped",
            "protocol": "external",
            "augment_hours": "0",
        }
    added = [f"{key}={value}" for key, value in defaults.items() if key not in given]
    return [part for word in (*words, *added) for part in _joined(_prepared(word))]


def explained(error: Exception) -> InputError:
    """One of Hydra's or OmegaConf's errors, in a sentence or two."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Hydra cannot read the override {error.override!r}. Write key=value. "
            "A value with spaces, accents, commas, "
            "brackets, = or ~ needs two pairs of quotes: \"key='the value'\"."
        )
    if isinstance(error, MissingConfigException):
        advice = "Check the name, and --config-dir."
        if error.options:
            advice = f"Choose from: {', '.join(error.options)}."
        return InputError(f"There is no config {error.missing_cfg_file}. {advice}")
    if key := re.match(r"Could not override '([^']*)'", lines[0]):
        return InputError(
            f"There is no key {key[1]} in this config. Check its spelling; `doa-torch train --cfg job` with your other "
            "overrides lists the keys. A new key takes a plus: +key=value."
        )
    if "Ambiguous value" in lines[0]:
        return InputError(
            f"{lines[0]}. To sweep, add -m; for a list, write key=[a,b]; for text, \"key='a,b'\"."
        )
    cause = ""
    if isinstance(error, HydraException) and str(error.__cause__ or ""):
        cause = f" ({str(error.__cause__).splitlines()[0]})"
    return InputError(f"The config cannot be used: {' '.join(lines[:2]).rstrip('.')}{cause}. Correct it.")
