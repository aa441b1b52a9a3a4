"""An ensemble's members: a list of modules, or our SVMs or MLPs as one stack."""

from collections.abc import Sequence

from torch import nn

from doa_torch.nn import BaggedEnsemble, StackedEnsemble
from doa_torch.nn.copying import clone

Members = StackedEnsemble | BaggedEnsemble


def copied(members: Members, which: Sequence[int] | None = None) -> list[nn.Module]:
    """Copies of the members, or of some, as modules of their own."""
    if which is None:
        which = range(len(members))
    if isinstance(members, StackedEnsemble):
        return members.copies(which)
    # torch.compile wraps a module, and offers no public way back to it.
    return [clone(getattr(members[number], "_orig_mod", members[number])) for number in which]


def template_of(members: Members) -> nn.Module:
    if isinstance(members, StackedEnsemble):
        return members.template
    return members[0]


def as_module(members: Members) -> nn.Module:
    """As the user would have given them."""
    if isinstance(members, StackedEnsemble):
        members = BaggedEnsemble(copied(members))
    if len(members) == 1:
        return members[0]
    return members
