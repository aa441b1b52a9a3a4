"""What the index shows. Two rules may overrule the head that learns BIS: consciousness, and burst suppression."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.functional.bursts import MOST_IN_SPELL
from doa_torch.index.judge import Judge
from doa_torch.index.recent import Counter, Held, Recent
from doa_torch.index.screen import FAINT_UV, Sign, measures
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stream import Inputs
from doa_torch.targets.readout import STALE_S, Outputs, Readout, Verdict, as_array

if TYPE_CHECKING:
    from doa_torch.index.output import Index

ANAESTHETISED = 60  # the top of the range that anaesthetists aim for
AWAKE = 75  # waking lifts the index no further than this; above it, the BIS head decides
RATIO_S = 63  # of the suppression ratio, as monitors have it
RAMP = (0.05, 0.2)  # the ratio at which suppression starts to overrule the index, and at which it rules alone
TOP_IN_SUPPRESSION = 50
_RECENT_S = 2 * STALE_S
_ENOUGH_S = 10  # of EEG in that time. With less, the heads' summaries are too noisy to trust
_LIFT_S = 8  # so the lift moves the index by less than 20 points a second
_DOUBT = 0.4  # a probability of consciousness that must not be shown as anaesthesia, if it lasts


def _is_eeg(inputs: Inputs) -> Tensor:
    return (inputs.quality == Quality.ok) | (inputs.quality == Quality.suppressed)


def suppressed_shares(inputs: Inputs) -> Tensor:
    """Each row's, or NaN if it is not EEG."""
    return inputs.signs[..., Sign.suppressed].where(_is_eeg(inputs), torch.nan)


def overruled(outputs: Outputs, ratio: Tensor, weight: Tensor) -> Outputs:
    """By burst suppression with this `ratio`, as far as its `weight` says."""
    index = outputs["index"]
    weight = weight.to(index.dtype)
    in_suppression = index.clamp(max=TOP_IN_SUPPRESSION) * (1 - ratio.to(index.dtype))
    return outputs | {
        "index": index + weight * (in_suppression - index),
        "p_conscious": outputs["p_conscious"] * (1 - weight),
    }


def _within_bounds(index: Tensor, evidence: Tensor) -> Tensor:
    """The index is at least 60 where consciousness is in doubt, and at most 60 with no evidence of it."""
    steep = ANAESTHETISED * evidence / _DOUBT
    gentle = ANAESTHETISED + (AWAKE - ANAESTHETISED) * (evidence - _DOUBT) / (1 - _DOUBT)
    ceiling = ANAESTHETISED + (100 - ANAESTHETISED) * evidence
    return index.maximum(steep.minimum(gentle)).minimum(ceiling)


class IndexReadout(Readout):
    """For an index that has learnt the faults of a theatre. One of its heads judges whether this is EEG at all."""

    output: "Index"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.eeg_judge = Judge(self.pipeline, self.output.alarm_blocks or 0, self.scaler, self.members["eeg"])
        self.edges = Recent(self._n_rows(STALE_S))
        self.silences = Recent(self._n_rows(_RECENT_S))
        self.shares = Recent(self._n_rows(RATIO_S))
        self.p_conscious = Recent(self._n_rows(_RECENT_S))
        self.last_heard = Held(before=torch.nan)
        self.fresh = Counter(self._n_rows(STALE_S))
        self.enough = Counter(self._n_rows(_RECENT_S))
        self.bursts = Counter(self._n_rows(STALE_S))
        self.n_with_rhythms = 0

    def _n_rows(self, span_s: float) -> int:
        return max(1, round(span_s / self.pipeline.recipe.step_s))

    def vet(self, measured: Inputs) -> Inputs:
        if not len(measured.time_s):
            return measured
        # A spell's floor is noise, as a loose electrode's is. Only a brain takes turns between that and bursts.
        share = measured.signs[..., Sign.suppressed]
        self.edges.push(((share > 0) & (share < 1)).double())
        judged = self.eeg_judge.push(measured, is_likely=self.edges.means(self._n_rows(STALE_S)) > 0)
        # These are left out only now, because the judge must see them to find a loose electrode.
        in_doubt = (judged.quality == Quality.ok) & self._may_be_suppression(measured)
        return judged._replace(quality=judged.quality.masked_fill(in_doubt, Quality.suppressed))

    def _may_be_suppression(self, measured: Inputs) -> Tensor:
        """The first spells of a series get no mark, and they and their small bursts would pass for waking EEG."""
        slower = measured.signs[..., Sign.slower]
        faster = measured.signs[..., Sign.faster]
        self.silences.push((_is_eeg(measured) & (slower < FAINT_UV**2)).double())
        follows_silence = self.silences.means(self._n_rows(_RECENT_S)) > 0
        is_white_noise = slower - faster < FAINT_UV**2
        return (slower < MOST_IN_SPELL**2) & (is_white_noise | follows_silence)

    def _suppression(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The ratio, and how far it overrules the index. It lets go once the spells have ended."""
        self.shares.push(suppressed_shares(inputs).double())
        ratio = self.shares.means(self._n_rows(RATIO_S)).nan_to_num()
        lately = self.shares.means(self._n_rows(_RECENT_S)).nan_to_num()
        return ratio, ((ratio.minimum(2 * lately) - RAMP[0]) / (RAMP[1] - RAMP[0])).clamp(0, 1)

    def _evidence(self, p_conscious: Tensor) -> Tensor:
        """Of consciousness, from 0 to 1. It rises quickly, and falls slowly."""
        # A brief doubt is common in steady anaesthesia, so only what goes beyond it may move the index quickly.
        beyond_doubt = (3 * (p_conscious - _DOUBT)).clamp_min(0).minimum(p_conscious)
        self.p_conscious.push(torch.stack([beyond_doubt, p_conscious]))
        sudden = self.p_conscious.means(self._n_rows(_LIFT_S))[0]
        lasting = self.p_conscious.means(self._n_rows(_RECENT_S))[1]
        return sudden.maximum(lasting).nan_to_num()

    def _bounded(self, outputs: Outputs, inputs: Inputs) -> tuple[Outputs, Tensor]:
        """The outputs under the rule of consciousness, and its evidence."""
        # As a fault goes on, the quick summaries come to rest on its ragged edge. So the last clean row stands.
        heard = self.last_heard.push(outputs["p_conscious"].where(inputs.quality == Quality.ok, torch.nan))
        evidence = self._evidence(heard)
        index = _within_bounds(outputs["index"], evidence)
        return outputs | {"index": index, "p_conscious": heard.nan_to_num()}, evidence

    def adjust(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        bounded, _ = self._bounded(outputs, inputs)
        return overruled(bounded, *self._suppression(inputs))

    def judge(self, outputs: Outputs, inputs: Inputs) -> Verdict:
        ratio, weight = self._suppression(inputs)
        bounded, evidence = self._bounded(outputs, inputs)
        ruled = overruled(bounded, ratio, weight)
        found = as_array(inputs.quality)
        signs = as_array(inputs.signs)
        # A quiet spell is EEG only as a part of burst suppression. Alone, it is bridged like an artefact.
        is_eeg = (found == Quality.ok) | ((found == Quality.suppressed) & (as_array(weight) > 0))
        has_enough = self.enough.push(is_eeg) >= self._n_rows(_ENOUGH_S)
        # A silent brain, a dead lead and tiny EEG look alike. So a silence gets a reading only after larger EEG,
        # and without bursts the technical alarm must follow.
        has_rhythms = is_eeg & (signs[:, Sign.suppressed] < 1)
        has_bursts = self.bursts.push(has_rhythms) > 0
        n_with_rhythms = self.n_with_rhythms + has_rhythms.cumsum()
        self.n_with_rhythms += int(has_rhythms.sum())
        has_enough &= n_with_rhythms >= self._n_rows(_ENOUGH_S)
        # A loose electrode took seconds to find, so there is nothing sound to bridge from.
        shown = has_enough & (self.fresh.push(is_eeg) > 0) & (found != Quality.not_eeg)
        quality = np.select(
            [~is_eeg, ~shown, ~has_bursts], [found, Quality.settling, Quality.suppressed], Quality.ok
        )
        columns = {"quality": quality} | measures(found, as_array(ratio), signs)
        columns["by_rule"] = shown & as_array((ruled["index"] - outputs["index"]).abs() >= 1)
        deep = (outputs["index"].minimum(ruled["index"]) < ANAESTHETISED) | (evidence < 0.5)
        return Verdict(ruled, columns, shown, as_array(deep), heard=is_eeg)
