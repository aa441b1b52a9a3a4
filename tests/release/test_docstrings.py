"""Everything public explains its arguments, and every public class shows how it is used."""

import enum
import inspect
import re

import pytest
import torch

from tests.release.surface import exported, is_opaque, public_methods


def explained(docstring):
    """The names that the `Args:` section of a Google docstring explains."""
    section = re.search(r"^Args:\n((?: +.*\n?|\n)+)", docstring or "", re.MULTILINE)
    if section is None:
        return set()
    return set(re.findall(r"^ {4}\*{0,2}(\w+):\s+\S", section[1], re.MULTILINE))


def arguments(function):
    if isinstance(function, enum.EnumType):  # it is not constructed
        return set()
    if inspect.isclass(function) and function.__init__ is torch.nn.Module.__init__:  # which refuses any
        return set()
    return set(inspect.signature(function).parameters) - {"self"}


def callables():
    for name, item in exported():
        if not is_opaque(item):
            yield pytest.param(item, id=name)
        for method in public_methods(item):
            yield pytest.param(getattr(item, method), id=f"{name}.{method}")


def classes():
    for name, item in exported():
        if inspect.isclass(item) and not issubclass(item, Exception):
            yield pytest.param(item, id=name)


def test_only_names_under_args_count_as_explained():
    docstring = (
        "Add.\n\nArgs:\n    x: First.\n        y: goes on.\n    **rest: More.\n\nReturns:\n    z: Sum."
    )
    assert explained(docstring) == {"x", "rest"}


@pytest.mark.parametrize("item", list(callables()))
def test_each_argument_is_explained(item):
    assert explained(inspect.getdoc(item)) == arguments(item)


@pytest.mark.parametrize("item", list(classes()))
def test_each_class_has_an_example(item):
    assert ">>> " in (item.__doc__ or "")
