"""What the index shows. Two rules may overrule the head that learns BIS: consciousness, and burst suppression."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch.functional.bursts import MOST_IN_SPELL
from doa_torch.index.detector import EegDetector, passed_the_screen
from doa_torch.index.recent import Counter, Held, Recent
from doa_torch.index.screen import FAINT_UV, Sign, measures
from doa_torch.index.second_opinion import second_opinion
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
_DOUBT = 0.4  # a probability of consciousness that must not be shown as sure anaesthesia, if it lasts
_SURE = 0.6  # one that counts in full at once, and that an index over 60 needs to be sure
_OPINION_SHARE = 0.45  # the second opinion's weight in the joint evidence; the heads have the rest


def suppressed_shares(inputs: Inputs) -> Tensor:
    """Each row's, or NaN if it is not EEG."""
    return inputs.signs[..., Sign.suppressed].where(passed_the_screen(inputs.quality), torch.nan)


def overruled(outputs: Outputs, ratio: Tensor, weight: Tensor) -> Outputs:
    """Move the index towards `min(index, 50) * (1 - ratio)`, and `p_conscious` towards 0, by `weight`."""
    index = outputs["index"]
    weight = weight.to(index.dtype)
    in_suppression = index.clamp(max=TOP_IN_SUPPRESSION) * (1 - ratio.to(index.dtype))
    return outputs | {
        "index": index + weight * (in_suppression - index),
        "p_conscious": outputs["p_conscious"] * (1 - weight),
    }


class _Evidence(NamedTuple):
    """Of consciousness, from 0 to 1."""

    of_heads: Tensor
    joint: Tensor  # with the second opinion, if the model has one


def _within_bounds(index: Tensor, evidence: _Evidence) -> Tensor:
    """The index is at least 60 where consciousness is in doubt, and at most 60 with no evidence of it."""
    # The second opinion takes any muscle for waking, so it may hold the lift back, and never causes one.
    lift = evidence.of_heads.minimum(evidence.joint)
    steep = ANAESTHETISED * lift / _DOUBT
    gentle = ANAESTHETISED + (AWAKE - ANAESTHETISED) * (lift - _DOUBT) / (1 - _DOUBT)
    ceiling = ANAESTHETISED + (100 - ANAESTHETISED) * evidence.of_heads
    return index.maximum(steep.minimum(gentle)).minimum(ceiling)


def _is_uncertain(index: Tensor, evidence: _Evidence, weight: Tensor) -> Tensor:
    """Whether the evidence fails to back the index's side of 60. Suppression cancels the evidence by its `weight`."""
    may_be_asleep = evidence.joint * (1 - weight) < _SURE
    may_be_awake = evidence.of_heads.maximum(evidence.joint) * (1 - weight) > _DOUBT
    return torch.where(index >= ANAESTHETISED, may_be_asleep, may_be_awake)


class _Display:
    """Decides which rows get a reading, and with which quality."""

    def __init__(self, n_fresh: int, n_recent: int, n_enough: int) -> None:
        self.n_enough = n_enough
        self.fresh_eeg = Counter(n_fresh)
        self.recent_eeg = Counter(n_recent)
        self.fresh_rhythms = Counter(n_fresh)
        self.n_with_rhythms = 0
        self.is_loose = Held(before=0)

    def _follows_loose_electrode(self, found: np.ndarray, counts_as_eeg: np.ndarray) -> np.ndarray:
        latest = np.select([counts_as_eeg, found == Quality.not_eeg], [0.0, 1.0], np.nan)
        return as_array(self.is_loose.push(torch.from_numpy(latest))) > 0

    def push(
        self, found: np.ndarray, counts_as_eeg: np.ndarray, signs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row is shown, and its quality."""
        is_audible = signs[:, Sign.slower] + signs[:, Sign.faster] >= FAINT_UV**2
        has_rhythms = counts_as_eeg & is_audible & (signs[:, Sign.suppressed] < 1)
        n_with_rhythms = self.n_with_rhythms + has_rhythms.cumsum()
        self.n_with_rhythms += int(has_rhythms.sum())

        shown = (self.recent_eeg.push(counts_as_eeg) >= self.n_enough) & (
            self.fresh_eeg.push(counts_as_eeg) > 0
        )
        # A silent brain, a dead lead and tiny EEG look alike. So a silence gets a reading only after larger EEG,
        # and without bursts the technical alarm must follow.
        shown &= n_with_rhythms >= self.n_enough
        has_bursts = self.fresh_rhythms.push(has_rhythms) > 0
        # A loose electrode took seconds to find, so there is nothing sound to bridge from.
        shown &= ~self._follows_loose_electrode(found, counts_as_eeg)
        causes = [~counts_as_eeg, ~shown, ~has_bursts]
        return shown, np.select(causes, [found, Quality.settling, Quality.suppressed], Quality.ok)


class IndexReadout(Readout):
    """For an index that has learnt the faults of a theatre. One of its heads judges whether this is EEG at all."""

    output: "Index"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        n_blocks = self.output.alarm_blocks or 0
        self.n_fresh = self._n_rows(STALE_S)
        self.n_recent = self._n_rows(_RECENT_S)
        self.detector = EegDetector(self.pipeline, n_blocks, self.scaler, self.members["eeg"])
        self.display = _Display(self.n_fresh, self.n_recent, self._n_rows(_ENOUGH_S))
        self.edges = Recent(self.n_fresh)
        self.silences = Recent(self.n_recent)
        self.shares = Recent(self._n_rows(RATIO_S))
        self.clean_rows = Recent(self.n_fresh)
        self.last_clean = Held(before=torch.nan)
        self.sudden = Recent(self._n_rows(_LIFT_S))
        self.lasting = Recent(self.n_recent)

    def _n_rows(self, span_s: float) -> int:
        return max(1, round(span_s / self.pipeline.recipe.step_s))

    def vet(self, measured: Inputs) -> Inputs:
        if not len(measured.time_s):
            return measured
        # A spell's floor is noise, as a loose electrode's is. Only a brain takes turns between that and bursts.
        share = measured.signs[..., Sign.suppressed]
        self.edges.push(((share > 0) & (share < 1)).double())
        detected = self.detector.push(measured, is_likely=self.edges.means(self.n_fresh) > 0)
        # These are left out only now, because the detector must see them to find a loose electrode.
        in_doubt = (detected.quality == Quality.ok) & self._may_be_suppression(measured)
        return detected._replace(quality=detected.quality.masked_fill(in_doubt, Quality.suppressed))

    def _may_be_suppression(self, measured: Inputs) -> Tensor:
        """The first spells of a series get no mark, and they and their small bursts would pass for waking EEG."""
        slower = measured.signs[..., Sign.slower]
        faster = measured.signs[..., Sign.faster]
        self.silences.push((passed_the_screen(measured.quality) & (slower < FAINT_UV**2)).double())
        follows_silence = self.silences.means(self.n_recent) > 0
        is_white_noise = slower - faster < FAINT_UV**2
        return (slower < MOST_IN_SPELL**2) & (is_white_noise | follows_silence)

    def _suppression(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The ratio, and how far it overrules the index. It lets go once the spells have ended."""
        self.shares.push(suppressed_shares(inputs).double())
        ratio = self.shares.means(self._n_rows(RATIO_S)).nan_to_num()
        lately = self.shares.means(self.n_recent).nan_to_num()
        ongoing = ratio.minimum(2 * lately)  # half as long a span may hold half the ratio by chance
        return ratio, ((ongoing - RAMP[0]) / (RAMP[1] - RAMP[0])).clamp(0, 1)

    def _bridged(self, p_conscious: Tensor, quality: Tensor) -> Tensor:
        """The last clean row's, or NaN once that is stale.

        As a fault goes on, the quick summaries come to rest on its ragged edge, which looks like waking.
        """
        is_clean = quality == Quality.ok
        self.clean_rows.push(is_clean.double())
        stands = (self.clean_rows.means(self.n_fresh) > 0) & (quality != Quality.not_eeg)
        return self.last_clean.push(p_conscious.where(is_clean, torch.nan)).where(stands, torch.nan)

    def _evidence(self, p_conscious: Tensor, signs: Tensor) -> _Evidence:
        """It rises quickly, and falls slowly."""
        # A brief doubt is common in steady anaesthesia, so only what goes beyond it may move the index quickly.
        beyond_doubt = _SURE * (p_conscious - _DOUBT) / (_SURE - _DOUBT)
        self.sudden.push(beyond_doubt.clamp_min(0).minimum(p_conscious))
        self.lasting.push(p_conscious)
        sudden = self.sudden.means(self._n_rows(_LIFT_S)).nan_to_num()
        of_heads = sudden.maximum(self.lasting.means(self.n_recent).nan_to_num())
        if not self.output.second_opinion:
            return _Evidence(of_heads, of_heads)
        opinion = second_opinion(self.output.second_opinion, signs).to(of_heads.dtype)
        joint = (1 - _OPINION_SHARE) * of_heads + _OPINION_SHARE * opinion
        return _Evidence(of_heads, torch.where(opinion.isnan(), of_heads, joint))

    def _bounded(self, outputs: Outputs, inputs: Inputs) -> tuple[Outputs, _Evidence]:
        """The outputs under the rule of consciousness, and its evidence."""
        p_conscious = self._bridged(outputs["p_conscious"], inputs.quality)
        evidence = self._evidence(p_conscious, inputs.signs)
        index = _within_bounds(outputs["index"], evidence)
        return outputs | {"index": index, "p_conscious": p_conscious.nan_to_num()}, evidence

    def adjust(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        bounded, _ = self._bounded(outputs, inputs)
        return overruled(bounded, *self._suppression(inputs))

    def judge(self, outputs: Outputs, inputs: Inputs) -> Verdict:
        ratio, weight = self._suppression(inputs)
        bounded, evidence = self._bounded(outputs, inputs)
        ruled = overruled(bounded, ratio, weight)
        found = as_array(inputs.quality)
        signs = as_array(inputs.signs)
        is_clean = found == Quality.ok
        is_quiet = found == Quality.suppressed
        # A quiet window is EEG only as a part of burst suppression. Alone, it is bridged like an artefact.
        shown, quality = self.display.push(found, is_clean | (is_quiet & as_array(weight > 0)), signs)
        columns = {"quality": quality} | measures(found, as_array(ratio), signs)
        if self.output.gives_uncertain:
            is_uncertain = as_array(_is_uncertain(ruled["index"], evidence, weight))
            columns["uncertain"] = np.where(shown, is_uncertain, np.nan)
        columns["by_rule"] = shown & as_array((ruled["index"] - outputs["index"]).abs() >= 1)
        deep = (outputs["index"].minimum(ruled["index"]) < ANAESTHETISED) | (evidence.of_heads < 0.5)
        # Until suppression rules alone, a quiet window only repeats the last burst's probability.
        heard = is_clean | (is_quiet & as_array(weight == 1))
        return Verdict(ruled, columns, shown, as_array(deep), heard)
