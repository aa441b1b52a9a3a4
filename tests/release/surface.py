"""What programs may rely on. `python -m tests.release.surface` adds what is new to the snapshot."""

import inspect
import json
from enum import EnumType
from pathlib import Path

from omegaconf import OmegaConf

import doa_torch
from doa_torch.cli.parser import build_parser
from doa_torch.config_folder import CONF
from doa_torch.storage import flattened

SNAPSHOT = Path(__file__).with_name("surface.json")


def _parameters(function):
    """Each positional parameter has its place in its entry, so moving one is a change."""
    return [
        f"{place if p.kind == p.POSITIONAL_OR_KEYWORD else '*'} {p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def exported():
    parts = ("datasets", "functional", "nn", "metrics", "protocols", "hooks", "index", "transforms")
    for module in (doa_torch, *(getattr(doa_torch, part) for part in parts)):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def is_opaque(item):
    """Whether `item` is a class whose constructor is not public: programs are handed its instances."""
    if not inspect.isclass(item):
        return False
    handed_out = (doa_torch.Model, doa_torch.Results, doa_torch.Comparison, doa_torch.datasets.DataSet)
    return issubclass(item, Exception) or item in handed_out


def public_methods(item):
    """The names of the public methods that a class defines itself. A function has none."""
    if not inspect.isclass(item):
        return
    for name in vars(item):
        if name.startswith("_") or name == "extra_repr":
            continue
        method = getattr(item, name)
        is_method = inspect.isfunction(method) or inspect.ismethod(method)
        if is_method and "@private" not in (method.__doc__ or ""):
            yield name


def surface():
    found = {}
    for name, item in exported():
        if isinstance(item, EnumType):  # its signature is Python's, and changes with the version
            found[name] = list(item.__members__)
            continue
        found[name] = [] if is_opaque(item) else _parameters(item)
        for method in public_methods(item):
            found[f"{name}.{method}"] = _parameters(getattr(item, method))
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        found[f"doa-torch {command}"] = [
            (a.option_strings or [a.dest])[-1] + ("" if a.required else f"={a.default}")
            for a in parser._actions[1:]
        ]
    for path in sorted(CONF.rglob("*.yaml")):
        keys = [key for key, _ in flattened(OmegaConf.to_container(OmegaConf.load(path)))]
        public = [
            key for key in keys if not key.startswith(("hydra.", "defaults")) and not key.endswith("_target_")
        ]
        found[f"conf/{path.relative_to(CONF).as_posix()}"] = public
    return found


def breaks(old, new):
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        optional = [entry.partition("=")[0] for entry in new[name]]  # what was required may gain a default
        found += [
            f"{name} has lost or changed {entry}" for entry in old[name] if entry not in new[name] + optional
        ]
        if not name.startswith("conf/"):
            found += [
                f"{name} now requires {entry}"
                for entry in new[name]
                if entry not in old[name] and "=" not in entry
            ]
    return found


if __name__ == "__main__":
    assert not SNAPSHOT.exists() or not breaks(json.loads(SNAPSHOT.read_text()), surface())
    lines = (f"{json.dumps(name)}: {json.dumps(entries)}" for name, entries in surface().items())
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
