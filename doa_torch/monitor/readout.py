"""From a model's outputs to what is shown: whether to trust them, burst suppression, and the alarm."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.data.quality import Quality
from doa_torch.errors import require_positive

STALE_S = 15
_MIN_CLEAN = 3  # windows in the last 30 s; fewer are too few to smooth
_SUPPRESSION_S = 63
_SUPPRESSION_RAMP = (0.05, 0.2)  # the ratio at which the rule starts to act, and at which it rules alone
_MAX_STRAYS = 0.1
_ARM_S, _RELEASE_S = 30, 10


@dataclass(frozen=True)
class AlarmSettings:
    threshold: float = 0.7
    hold_s: float = 5.0

    def __post_init__(self) -> None:
        require_positive("the alarm's threshold", self.threshold, 1)
        require_positive("the alarm's hold time", self.hold_s, 3600)


class Alarm:
    """Armed by 30 s of unconsciousness; raised after `hold_s` at the threshold; released after 10 s below half of it.

    A row with no reading changes nothing, so a lost signal neither raises nor silences it.
    """

    def __init__(self, settings: AlarmSettings, step_s: float) -> None:
        self.settings, self.step_s = settings, step_s
        self.armed = self.raised = False
        self.high_s = self.low_s = 0.0

    def push(self, p_conscious: np.ndarray) -> np.ndarray:
        threshold, hold_s, states = self.settings.threshold, self.settings.hold_s, []
        for p in p_conscious.tolist():
            if p == p:  # not NaN
                self.high_s = self.high_s + self.step_s if p >= threshold else 0.0
                self.low_s = self.low_s + self.step_s if p < threshold / 2 else 0.0
                self.armed = self.armed or self.low_s >= _ARM_S
                self.raised = self.low_s < _RELEASE_S if self.raised else self.armed and self.high_s >= hold_s
            states.append(self.raised)
        return np.array(states, np.int64)


class Readout:
    """Turns rows of outputs into the columns index, p_conscious, quality, alarm and, for that task, depth."""

    def __init__(self, task: str, step_s: float, alarm: AlarmSettings) -> None:
        self.task, self.step_s, self.alarm = task, step_s, Alarm(alarm, step_s)
        self.past = torch.zeros(2, 0)

    def push(self, outputs: dict[str, Tensor], quality: Tensor, suppressed: Tensor) -> dict[str, np.ndarray]:
        outputs = {name: values.double().cpu() for name, values in outputs.items()}
        quality, nothing = quality.cpu(), torch.full((len(quality),), torch.nan, dtype=torch.float64)
        shown = {"index": nothing, "p_conscious": nothing} | {
            n: v for n, v in outputs.items() if n in ("p_conscious", "depth")
        }
        clean = trusted = quality == Quality.ok
        if self.task == "index" and len(quality):
            ratio, trusted = self._recent(clean | (quality == Quality.suppressed), suppressed.cpu())
            weight = ((ratio - _SUPPRESSION_RAMP[0]) / (_SUPPRESSION_RAMP[1] - _SUPPRESSION_RAMP[0])).clamp(
                0, 1
            )
            shown["index"] = outputs["index"].lerp(outputs["index"].clamp(max=50) * (1 - ratio), weight)
            shown["p_conscious"] = outputs["p_conscious"] * (1 - weight)
            unfamiliar = (outputs["strays"] > _MAX_STRAYS) & (weight < 1)
            quality = quality.masked_fill(quality == Quality.suppressed, Quality.ok)
            quality = quality.masked_fill((quality == Quality.ok) & ~trusted, Quality.settling)
            quality = quality.masked_fill((quality == Quality.ok) & unfamiliar, Quality.unfamiliar)
            trusted = trusted & ~unfamiliar
        columns = {name: values.where(trusted, torch.nan).numpy() for name, values in shown.items()}
        waking = (
            (columns["depth"] - 2.5).clip(0, 1.5) // 1.5 if self.task == "depth" else columns["p_conscious"]
        )
        alarm = self.alarm.push(np.where(clean.numpy(), waking, np.nan))  # a bridged value is no new evidence
        return columns | {"quality": quality.numpy(), "alarm": alarm}

    def _recent(self, judged: Tensor, suppressed: Tensor) -> tuple[Tensor, Tensor]:
        """The suppression ratio, and whether enough recent EEG could be judged."""
        n_stale, n_ratio = (max(1, round(seconds / self.step_s)) for seconds in (STALE_S, _SUPPRESSION_S))
        history = torch.cat(
            [self.past, torch.stack([judged.float(), suppressed.where(judged, torch.nan)])], -1
        )
        self.past = history[:, -n_ratio:].clone()
        counts = torch.nn.functional.pad(history[0].cumsum(0), (2 * n_stale, 0))
        now = counts[2 * n_stale :]
        fresh = (now > counts[n_stale:-n_stale]) & (now - counts[: -2 * n_stale] >= min(_MIN_CLEAN, n_stale))
        ratio = F.trailing_mean(history[1].double(), n_ratio).nan_to_num()
        return ratio[-len(judged) :], fresh[-len(judged) :]
