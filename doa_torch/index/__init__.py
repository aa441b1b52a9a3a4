"""The depth index. It is made of the hooks in `doa_torch.hooks`, as a design of your own would be."""

from doa_torch.index.config import design

__all__ = ["design"]
