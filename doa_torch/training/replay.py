"""A training step as a CUDA graph. A stack's dozens of small kernels take longer to launch than to run."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from doa_torch.functional.members import with_gradients

Step = Callable[..., dict[str, Tensor]]  # it gives the `loss` and the `mean_loss`


class ReplayedStep:
    """Records the step with its backward pass once, and then replays both with one launch.

    The step must draw no random numbers and never wait for the GPU, and every batch must have the shapes of `batch`.
    """

    def __init__(self, step: Step, parameters: Sequence[Tensor], batch: Sequence[Tensor]) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self.batch = [tensor.clone() for tensor in batch]
        self.graph = torch.cuda.CUDAGraph()
        # Libraries set themselves up in a first call on each stream, which cannot be recorded.
        stream = torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            self._forward_and_backward(step)
        # Another thread may be reading the next page meanwhile.
        with torch.cuda.graph(self.graph, stream=stream, capture_error_mode="thread_local"):
            self.loss, self.mean_loss, *self.gradients = self._forward_and_backward(step)

    def _forward_and_backward(self, step: Step) -> list[Tensor]:
        losses = step(*self.batch)
        gradients = torch.autograd.grad(losses["loss"], self.parameters)
        return [losses["loss"].detach(), losses["mean_loss"], *gradients]

    def __call__(self, *batch: Tensor) -> dict[str, Tensor]:
        """The next call overwrites both values."""
        for recorded, tensor in zip(self.batch, batch):
            recorded.copy_(tensor)
        self.graph.replay()
        return {
            "loss": with_gradients(self.loss, self.gradients, self.parameters),
            "mean_loss": self.mean_loss,
        }
