"""A new head on an encoder that has been trained already."""

from typing import Self

from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer


class Probe(nn.Module):
    """An encoder, and a linear head on its output. A model's file holds the weights of both.

    A task gives it `x` as it is in the batch, and not standardised, since that is what the encoder has learnt on.

    Args:
        encoder: Maps `x` to (batch, n_features), or for dense labels to (batch, context, n_features).
        n_features: The width of that.
        n_outputs: The numbers that each row gets.
        frozen: Whether the encoder stays as it is, with its dropout off and its running statistics fixed. If not, it
            is fine-tuned.

    Example:
        >>> import torch
        >>> Probe(nn.Linear(6, 16), 16, n_outputs=2)(torch.randn(8, 6)).shape
        torch.Size([8, 2])
    """

    def __init__(self, encoder: nn.Module, n_features: int, n_outputs: int = 1, frozen: bool = True) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module):
            raise InputError(f"encoder must be a torch.nn.Module, got {type(encoder).__name__}.")
        require_integer("n_features", n_features, 1)
        require_integer("n_outputs", n_outputs, 1)
        self.n_features = n_features
        self.n_outputs = n_outputs
        self.frozen = frozen
        self.encoder = encoder.requires_grad_(not frozen)
        self.head = nn.Linear(n_features, n_outputs)
        self.train()

    def train(self, mode: bool = True) -> Self:
        """As for any module, but a frozen encoder stays in evaluation mode.

        Args:
            mode: Whether it trains.
        """
        super().train(mode)
        self.encoder.train(mode and not self.frozen)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Encode the input, and apply the head.

        Args:
            x: Whatever the encoder takes.
        """
        features = self.encoder(x)
        if features.shape[-1] != self.n_features:
            raise InputError(
                f"The encoder gives {tuple(features.shape)}, and n_features is {self.n_features}."
            )
        return self.head(features.to(self.head.weight.dtype))
