"""The two papers' classifiers."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.functional.losses import hinge_rows
from doa_torch.nn.describe import arguments
from doa_torch.setting_limits import MAX_UNITS, require_weights

ACTIVATIONS = {"sigmoid": torch.sigmoid, "tanh": torch.tanh, "relu": torch.relu, "silu": nn.functional.silu}


def require_inputs(x: Tensor, n_inputs: int) -> None:
    if x.ndim == 0 or x.shape[-1] != n_inputs:
        raise InputError(f"x must have shape (..., {n_inputs}), got {tuple(x.shape)}.")


def _linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """In the finer of the two types, so that float32 members take float64 rows and the reverse."""
    dtype = torch.promote_types(x.dtype, weight.dtype)
    return nn.functional.linear(x.to(dtype), weight.to(dtype), bias.to(dtype))


class _Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return _linear(input, self.weight, self.bias)


class LinearSVM(nn.Module):
    """A linear support vector machine: (..., n_inputs) -> (...), a score that is positive for class 1.

    With `n_outputs` above 1 it holds one SVM for each class against the rest, and gives (..., n_outputs).

    Args:
        n_inputs: The features in a row.
        n_outputs: 1 for two classes, or else the number of classes.
        C: The weight of the hinge loss against that of the weights' size.

    Example:
        >>> svm = LinearSVM(n_inputs=5, C=1.0)
        >>> svm.loss(torch.randn(8, 5), torch.randint(2, (8,))).item()
        8.0
    """

    extra_repr = arguments

    def __init__(self, n_inputs: int, n_outputs: int = 1, C: float = 1.0) -> None:
        super().__init__()
        require_integer("n_inputs", n_inputs, 1)
        require_integer("n_outputs", n_outputs, 1)
        require_positive("C", C)
        self.n_inputs = n_inputs
        self.n_outputs = n_outputs
        self.C = C
        self.weight = nn.Parameter(torch.zeros(n_outputs, n_inputs))
        self.bias = nn.Parameter(torch.zeros(n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        """Score each row.

        Args:
            x: Rows of features, (..., n_inputs).
        """
        require_inputs(x, self.n_inputs)
        return _linear(x, self.weight, self.bias).squeeze(-1)

    def loss(self, x: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> Tensor:
        """|weight|^2 / 2 + C * the summed hinge loss.

        Args:
            x: Rows of features, (n, n_inputs).
            target: Their classes, (n,). With one output, those above 0 are class 1, so both 0/1 and -1/+1 work.
            sample_weight: A factor for each row's hinge loss, (n,). By default each is 1.
        """
        rows = hinge_rows(self(x).view(len(x), self.n_outputs).T, target)
        return (
            self.weight.square().sum() / 2
            + self.C * (rows if sample_weight is None else rows * sample_weight).sum()
        )


class MLP(nn.Module):
    """A multilayer perceptron: (..., n_inputs) -> (..., n_outputs), as logits.

    Args:
        n_inputs: The features in a row.
        n_outputs: The numbers that each row gets.
        hidden: The units of each hidden layer, or one number for one layer.
        activation: "sigmoid", "tanh", "relu" or "silu".

    Example:
        >>> MLP(n_inputs=32, n_outputs=5, hidden=(5,))(torch.rand(8, 32)).shape
        torch.Size([8, 5])
    """

    extra_repr = arguments

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int = 5,
        hidden: int | Sequence[int] = (5,),
        activation: str = "sigmoid",
    ) -> None:
        super().__init__()
        self.hidden = tuple(hidden) if isinstance(hidden, Sequence) else (hidden,)
        require_integer("n_inputs", n_inputs, 1)
        require_integer("n_outputs", n_outputs, 1)
        for units in self.hidden:
            require_integer("each of hidden", units, 1, MAX_UNITS)
        sizes = list(pairwise((n_inputs, *self.hidden, n_outputs)))
        require_weights("The MLP", sum(n_in * n_out for n_in, n_out in sizes))
        require_choice("activation", activation, ACTIVATIONS)
        self.n_inputs = n_inputs
        self.n_outputs = n_outputs
        self.activation = activation
        self.layers = nn.ModuleList(_Linear(n_in, n_out) for n_in, n_out in sizes)

    def embed(self, x: Tensor) -> Tensor:
        """The last hidden layer's activations: (..., n_inputs) -> (..., hidden[-1]).

        Args:
            x: Rows of features, (..., n_inputs).
        """
        require_inputs(x, self.n_inputs)
        for layer in list(self.layers)[:-1]:
            x = ACTIVATIONS[self.activation](layer(x))
        return x

    def forward(self, x: Tensor) -> Tensor:
        """Give each row's logits.

        Args:
            x: Rows of features, (..., n_inputs).
        """
        return self.layers[-1](self.embed(x))


PLAIN_LAYERS = (_Linear, LinearSVM)  # each computes weight @ x + bias, and nothing else
