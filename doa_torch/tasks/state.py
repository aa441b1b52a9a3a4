"""What a task has learnt from its data, as one tensor of its state dict, and what else its checkpoints hold."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from doa_torch.ensembles.record import Record
from doa_torch.models.model_file import OUR_CLASSES
from doa_torch.pipeline.plain import as_plain, from_plain, stored_name
from doa_torch.targets.outputs import Output


class Learnt(NamedTuple):
    """`output` is None for one of a user's own class, which a state dict cannot name. Buffers hold its scale."""

    record: Record | None
    is_bounded: bool
    output: Output | None

    def as_tensor(self) -> Tensor:
        """As JSON in bytes, since much that takes a state dict, such as safetensors, takes only tensors."""
        output = self.output
        is_ours = output and all(stored_name(type(part)) in OUR_CLASSES for part in output.parts.values())
        values = {
            "record": asdict(self.record) if self.record else None,
            "is_bounded": self.is_bounded,
            "output": as_plain(output) if is_ours else None,
        }
        return torch.frombuffer(bytearray(json.dumps(values).encode()), dtype=torch.uint8).clone()

    @classmethod
    def from_tensor(cls, tensor: Tensor) -> Self:
        values = json.loads(bytes(tensor.to(torch.uint8).tolist()))
        record = Record.from_plain(values["record"]) if values["record"] else None
        return cls(record, values["is_bounded"], from_plain(values["output"], OUR_CLASSES))


def random_state(device: torch.device) -> dict[str, Tensor]:
    state = {"random_state": torch.get_rng_state()}
    if device.type == "cuda":
        state["cuda_random_state"] = torch.cuda.get_rng_state(device)
    return state


def set_random_state(stored: dict[str, Any], device: torch.device) -> None:
    if "random_state" in stored:
        torch.set_rng_state(stored["random_state"].cpu())
    if "cuda_random_state" in stored and device.type == "cuda":
        torch.cuda.set_rng_state(stored["cuda_random_state"].cpu(), device)
