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
_DOUBTFUL = (54, 70)  # where awake EEG reads after a mild low-pass
_ANAESTHETISED, _AWAKE = 60, 65
_LIKELY_RATIO, _SURE_RATIO = 0.3, 0.7


class Readout:
    """Turns rows of outputs into the columns index, p_conscious, quality, alarm and, for that task, depth."""

    def __init__(self, task: str, step_s: float, alarm: AlarmSettings) -> None:
        self.task, self.step_s, self.alarm = task, step_s, Alarm(alarm, step_s)
        self.suppression = SuppressionRule(step_s)
        self.n_fresh = max(1, round(STALE_S / step_s))
        self.was_judged, self.has_slept = torch.zeros(2 * self.n_fresh), False

    def push(self, outputs: dict[str, Tensor], quality: Tensor, signs: Tensor) -> dict[str, np.ndarray]:
        outputs = {name: values.double().cpu() for name, values in outputs.items()}
        quality, nothing = quality.cpu(), torch.full((len(quality),), torch.nan, dtype=torch.float64)
        shown = {"index": nothing, "p_conscious": nothing}
        shown |= {name: values for name, values in outputs.items() if name in ("p_conscious", "depth")}
        clean = trusted = quality == Quality.ok
        if self.task == "index" and len(quality):
            shown, quality, trusted = self._index(outputs, quality, *signs.cpu().T)
        columns = {name: values.where(trusted, torch.nan).numpy() for name, values in shown.items()}
        waking = (
            np.interp(columns["depth"], (3, 4), (0, 1)) if self.task == "depth" else columns["p_conscious"]
        )
        alarm = self.alarm.push(np.where(clean.numpy(), waking, np.nan))  # a bridged value is no new evidence
        return columns | {"quality": quality.numpy(), "alarm": alarm}

    def _index(
        self, outputs: dict[str, Tensor], quality: Tensor, suppressed: Tensor, dull: Tensor
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """The values after the suppression rule, the quality to show, and which rows can be trusted."""
        index, clean = outputs["index"], quality == Quality.ok
        quiet = quality == Quality.suppressed
        ratio, weight = self.suppression.push(suppressed.where(clean | quiet, torch.nan))
        shown = {
            "index": index.lerp(index.clamp(max=50) * (1 - ratio), weight),
            "p_conscious": outputs["p_conscious"] * (1 - weight),
        }
        # A quiet spell is EEG only as a part of burst suppression. Alone, it is bridged like an artefact.
        judged = clean | (quiet & (weight > 0))
        quality, trusted = quality.masked_fill(judged, Quality.ok), self._fresh(judged)
        quality = quality.masked_fill(judged & ~trusted, Quality.settling)

        slept = ((clean & trusted & (index < _ANAESTHETISED)).cumsum(0) > 0) | self.has_slept
        self.has_slept = bool(slept[-1])
        # Small awake EEG has quiet spells too, and must not be read as deep for them.
        overruled = (weight > 0) & (ratio >= torch.where(slept, _LIKELY_RATIO, _SURE_RATIO))
        disputed = (index >= _AWAKE) & ((weight > 0) | (ratio >= _LIKELY_RATIO)) & ~overruled
        for fault, found in (
            (Quality.unfamiliar, (outputs["strays"] > _MAX_STRAYS) & (weight < 1)),
            (Quality.low_pass, (dull > 0) & (index > _DOUBTFUL[0]) & (index < _DOUBTFUL[1])),
            (Quality.suppressed, disputed),
        ):
            quality, trusted = quality.masked_fill(judged & trusted & found, fault), trusted & ~found
        return shown, quality, trusted

    def _fresh(self, judged: Tensor) -> Tensor:
        """Whether enough recent EEG could be judged."""
        n, history = self.n_fresh, torch.cat([self.was_judged, judged.float()])
        self.was_judged, counts = history[-2 * n :].clone(), history.cumsum(0)
        now = counts[2 * n :]
        return (now > counts[n:-n]) & (now - counts[: -2 * n] >= min(_MIN_CLEAN, n))
