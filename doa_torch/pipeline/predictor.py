"""Everything that is fitted for one task: alphabet, scaler, members and calibration."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from doa_torch.nn import BaggedEnsemble
from doa_torch.nn.ensemble import vote_shares
from doa_torch.pipeline.features import Features
from doa_torch.pipeline.recipe import Spec, Trusted, build

TASKS = ("induction", "recovery", "depth", "index")
INDEX_CENTRE, INDEX_SCALE = 50.0, 20.0  # members learn the index on this scale
_STRAY_MARGIN = 1.0  # standard deviations beyond anything seen in training


class Head(NamedTuple):
    """One ensemble's job."""

    kind: str  # "classes", "value" or "probability"
    n_outputs: int
    shape: tuple[int, ...]  # of its inputs: the first of the features, or a whole window


@dataclass(frozen=True)
class Blueprint:
    """What is needed to build a task's members."""

    task: str
    member: Spec
    features: Features
    trusted: Trusted
    alarm_blocks: int = 0  # how many smoothing blocks the index's fast head sees; 0 for all

    @property
    def heads(self) -> dict[str, Head]:
        shape = self.features.input_shape
        if self.task != "index":
            two = 1 if self.member["_target_"] == "doa_torch.nn.LinearSVM" else 2
            return {"main": Head("classes", 5 if self.task == "depth" else two, shape)}
        n_blocks = len(self.features.recipe.smoothing)
        fast = (
            (shape[0] // n_blocks * min(self.alarm_blocks or n_blocks, n_blocks),)
            if len(shape) == 1
            else shape
        )
        return {"main": Head("value", 1, shape), "alarm": Head("probability", 1, fast)}

    def new_member(self, head: Head) -> nn.Module:
        recipe = self.features.recipe
        n_inputs = head.shape[0] if len(head.shape) == 1 else head.shape[0] * head.shape[1]
        offered: dict[str, Any] = {"n_inputs": n_inputs, "in_features": n_inputs, "n_outputs": head.n_outputs}
        offered |= {
            "out_features": head.n_outputs,
            "n_chans": len(recipe.region_names),
            "n_times": recipe.size,
        }
        return build(self.member, self.trusted, sfreq=recipe.sfreq, **offered)


class Scaler(nn.Module):
    """Standardise inputs. What is missing, such as a region, takes the training mean."""

    mean: Tensor
    gain: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        for name in ("mean", "gain", "low", "high"):
            self.register_buffer(name, torch.zeros(shape if len(shape) == 1 else (shape[0], 1)))

    def fit(self, inputs: Tensor, scaling: str) -> "Scaler":
        axes = 0 if inputs.ndim == 2 else (0, 2)
        mean = inputs.nanmean(axes).view_as(self.mean)
        variance = (inputs - mean).square().nanmean(axes).view_as(mean)
        spread = (variance.nanmean() if scaling == "shared" else variance).sqrt()
        self.mean = mean.nan_to_num()
        self.gain = torch.where(variance > 1e-12, 1 / spread, 0)
        scaled = self(inputs)
        self.low, self.high = scaled.amin(axes).view_as(mean), scaled.amax(axes).view_as(mean)
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        return ((inputs - self.mean) * self.gain).nan_to_num_(0, 0, 0)

    def strays(self, scaled: Tensor) -> Tensor:
        """The share of each row's inputs that lies far outside the training data."""
        return (
            ((scaled < self.low - _STRAY_MARGIN) | (scaled > self.high + _STRAY_MARGIN))
            .flatten(1)
            .float()
            .mean(1)
        )


class Predictor(nn.Module):
    """Smoothed inputs (n, ...) -> named outputs, each (n,)."""

    slope: Tensor

    def __init__(self, blueprint: Blueprint, scaler: Scaler, members: dict[str, list[nn.Module]]) -> None:
        super().__init__()
        self.blueprint, self.features, self.scaler = blueprint, blueprint.features, scaler
        self.ensembles = nn.ModuleDict({name: BaggedEnsemble(modules) for name, modules in members.items()})
        self.register_buffer("slope", torch.ones(()))
        self.eval()

    def _outputs(self, head: str, scaled: Tensor) -> Tensor:
        """(n_members, n, n_outputs)"""
        ensemble, shape = self.ensembles[head], self.blueprint.heads[head].shape
        assert isinstance(ensemble, BaggedEnsemble)
        outputs = ensemble.outputs(scaled[:, : shape[0]])
        return outputs[..., None] if outputs.ndim == 2 else outputs

    def _margins(self, scaled: Tensor) -> Tensor:
        outputs = self._outputs("main", scaled)
        return outputs[..., 0] if outputs.shape[-1] == 1 else outputs[..., 1] - outputs[..., 0]

    @torch.no_grad()
    def calibrate(self, inputs: Tensor, target: Tensor) -> None:
        """Platt scaling with equal priors. It has no offset, so 0.5 stays the decision boundary."""
        scores = self._margins(self.scaler(inputs)).mean(0).double().cpu().numpy()
        positive = target.cpu().numpy() > 0
        counts = positive * positive.sum() + ~positive * (~positive).sum()
        weights, soft = 1 / counts, positive + (1 - 2 * positive) / (counts + 2)
        slope = 0.0
        for _ in range(12):
            p = torch.from_numpy(slope * scores).sigmoid().numpy()
            slope += weights @ ((soft - p) * scores) / (weights @ (p * (1 - p) * scores**2) + 1e-9)
        self.slope.fill_(max(slope, 1e-3))

    @torch.no_grad()
    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        scaled = self.scaler(inputs.to(self.slope))
        if self.blueprint.task == "depth":
            shares = vote_shares(self._outputs("main", scaled))
            return {"depth": shares.argmax(-1) + 1}
        if self.blueprint.task == "index":
            inside = scaled.clamp(self.scaler.low, self.scaler.high)
            index = self._outputs("main", inside).mean(0)[:, 0] * INDEX_SCALE + INDEX_CENTRE
            p_conscious = self._outputs("alarm", inside).mean(0)[:, 0].sigmoid()
            return {
                "index": index.clamp(0, 100),
                "p_conscious": p_conscious,
                "strays": self.scaler.strays(scaled),
            }
        margins = self._margins(scaled)
        votes = margins.sign().sum(0) + 1e-3 * margins.mean(0).tanh()
        return {"conscious": (votes > 0).long(), "p_conscious": (self.slope * margins.mean(0)).sigmoid()}
