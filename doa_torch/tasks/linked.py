"""The stack inside a task, which the user's own members follow."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any, Self

from torch import nn

from doa_torch.nn import BaggedEnsemble, StackedEnsemble


class LinkedStack(StackedEnsemble):
    """The members' parameters become views of the stack's, so they are trained too. A copy has no such members."""

    def __init__(self, ensemble: BaggedEnsemble) -> None:
        super().__init__(BaggedEnsemble(ensemble))
        self.link(ensemble)

    def link(self, members: Iterable[nn.Module]) -> None:
        self._linked = tuple(members)  # in a tuple, they stay out of the stack's own parameters
        for name, stacked in self.members.named_parameters():
            for member, values in zip(self._linked, stacked.data):
                member.get_parameter(name).data = values

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self.link(self._linked)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copy = memo[id(self)] = type(self).__new__(type(self))
        vars(copy).update(deepcopy(vars(self) | {"_linked": ()}, memo))
        return copy
