"""From a model's outputs to what is shown, and whether it can be trusted."""

import numpy as np
import torch
from torch import Tensor

from doa_torch.data.quality import Quality
from doa_torch.monitor.alarm import Alarm, AlarmSettings
from doa_torch.monitor.suppression import SuppressionRule

STALE_S = 15
_MIN_CLEAN = 3  # windows in the last 30 s; fewer are too few to smooth
_MAX_STRAYS = 0.1
_AWAKE_INDEX, _SURE_RATIO = 65, 0.3


class Readout:
    """Turns rows of outputs into the columns index, p_conscious, quality, alarm and, for that task, depth."""

    def __init__(self, task: str, step_s: float, alarm: AlarmSettings) -> None:
        self.task, self.step_s, self.alarm = task, step_s, Alarm(alarm, step_s)
        self.suppression = SuppressionRule(step_s)
        self.n_fresh = max(1, round(STALE_S / step_s))
        self.was_judged = torch.zeros(2 * self.n_fresh)

    def push(self, outputs: dict[str, Tensor], quality: Tensor, suppressed: Tensor) -> dict[str, np.ndarray]:
        outputs = {name: values.double().cpu() for name, values in outputs.items()}
        quality, nothing = quality.cpu(), torch.full((len(quality),), torch.nan, dtype=torch.float64)
        shown = {"index": nothing, "p_conscious": nothing}
        shown |= {name: values for name, values in outputs.items() if name in ("p_conscious", "depth")}
        clean = trusted = quality == Quality.ok
        if self.task == "index" and len(quality):
            judged = clean | (quality == Quality.suppressed)
            ratio, weight = self.suppression.push(suppressed.cpu().where(judged, torch.nan))
            shown["index"] = outputs["index"].lerp(outputs["index"].clamp(max=50) * (1 - ratio), weight)
            shown["p_conscious"] = outputs["p_conscious"] * (1 - weight)
            # A quiet spell is EEG only as a part of burst suppression. Alone, it is bridged like an artefact.
            judged = clean | (judged & (weight > 0))
            quality, trusted = quality.masked_fill(judged, Quality.ok), self._fresh(judged)
            quality = quality.masked_fill(judged & ~trusted, Quality.settling)
            for fault, found in (
                (Quality.unfamiliar, (outputs["strays"] > _MAX_STRAYS) & (weight < 1)),
                # Small awake EEG has quiet spells too, and must not be read as deep for them.
                (
                    Quality.suppressed,
                    (outputs["index"] >= _AWAKE_INDEX) & (weight > 0) & (ratio < _SURE_RATIO),
                ),
            ):
                quality, trusted = quality.masked_fill(judged & trusted & found, fault), trusted & ~found
        columns = {name: values.where(trusted, torch.nan).numpy() for name, values in shown.items()}
        waking = (
            (columns["depth"] - 2.5).clip(0, 1.5) // 1.5 if self.task == "depth" else columns["p_conscious"]
        )
        alarm = self.alarm.push(np.where(clean.numpy(), waking, np.nan))  # a bridged value is no new evidence
        return columns | {"quality": quality.numpy(), "alarm": alarm}

    def _fresh(self, judged: Tensor) -> Tensor:
        """Whether enough recent EEG could be judged."""
        n, history = self.n_fresh, torch.cat([self.was_judged, judged.float()])
        self.was_judged, counts = history[-2 * n :].clone(), history.cumsum(0)
        now = counts[2 * n :]
        return (now > counts[n:-n]) & (now - counts[: -2 * n] >= min(_MIN_CLEAN, n))
