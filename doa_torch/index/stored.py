"""The rules of indices that earlier releases stored. They must not change, as those models' readings rest on them.

An index that is trained without `robust` has not learnt the faults of a theatre, and so still gets these guards.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.functional.dispatch import is_plain_cpu
from doa_torch.functional.spectral import edge_of
from doa_torch.functional.spectrum import Spectrum, spectrum
from doa_torch.functional.suppression import quiet_share, run_lengths
from doa_torch.functional.windowing import hold_last
from doa_torch.index.detector import EegDetector
from doa_torch.index.lines import LineRemoval
from doa_torch.index.readout import ANAESTHETISED, RAMP, RATIO_S, overruled, suppressed_shares
from doa_torch.index.recent import Counter, Recent
from doa_torch.index.screen import DEAD_UV, EDGE, INDEX_FILTER, Sign, measures
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Step, Windows
from doa_torch.pipeline.stream import Inputs
from doa_torch.targets.readout import STALE_S, Outputs, Readout, Verdict, as_array

if TYPE_CHECKING:
    from doa_torch.index.output import Index

_DULL = Sign.edge + 1  # the last sign of these screens: 1 if a mild low-pass is suspected

# Screens.

_BANDS = ((4.0, 14.0), (14.0, 22.0), (22.0, 30.0), (30.0, 36.0), (36.0, 42.0))
_LEVEL_WINDOWS = 300
_SUPPRESSION_UV = 5.0
_SUPPRESSION_OF_LEVEL = 0.5  # small EEG must also fall well below its own recent level
_FAINT_UV = 3.5  # RMS
_FAINT_OF_USUAL = 0.22  # one large artefact would raise the level of the bursts too far
_PICKUP_OF_USUAL = 4.0  # a loose electrode picks up twice the hum, or more
_FALL_WINDOWS = 8
_KNEE_WINDOWS = 30
_STEEPEST_FALL = -1.25  # log10 of the power at 36-42 Hz over that at 22-30 Hz
# A milder fall is suspect if it is this much steeper than the one below it.
_KNEE_FALL = -0.95
_KNEE = -0.7
_LOWEST_JUDGED_SFREQ = 100  # below this, resampling is itself a low-pass at 36-42 Hz


class Screening:
    """Follows one recording."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.run_lengths = run_lengths(sfreq)
        self.levels = Recent(_LEVEL_WINDOWS)

    def __call__(self, windows: Windows) -> Windows:
        shared = spectrum(windows.signal.detach(), self.sfreq, torch.float64)
        first = Spectrum(shared.power[..., 0, :], shared.width)
        band_powers = first.in_bands(_BANDS)
        # Mains or resampling can hide that a lead is flat, until the filter has taken them out.
        is_dead = (windows.quality == Quality.ok) & (band_powers.sum(-1) < DEAD_UV**2)
        windows = windows._replace(quality=windows.quality.masked_fill(is_dead, Quality.flat))
        quality, suppressed, dull = self.judge(windows, band_powers)
        edge = edge_of(self.as_recorded(windows, first), *EDGE)
        signs = torch.stack([suppressed, windows.raw_powers[..., 2], edge.float(), dull.float()], -1)
        return windows._replace(quality=quality, signs=signs, spectrum=shared)

    def as_recorded(self, windows: Windows, known: Spectrum) -> Spectrum:
        """The first region's spectrum before any stage has changed it. `known` is that after."""
        size = windows.signal.shape[-1]
        return spectrum(windows.span[..., 0, -size:].detach(), self.sfreq)

    def judge(self, windows: Windows, band_powers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The windows' quality now, and their signs `suppressed` and `dull`."""
        clean = windows.quality == Quality.ok
        quality, suppressed = self.suppression(windows, band_powers, clean)
        return quality, suppressed, torch.zeros_like(clean)

    def with_quiet(self, quality: Tensor, quiet: Tensor) -> Tensor:
        """The quality of windows that are mostly `quiet`, and may yet turn out not to be suppressed."""
        return quality

    def suppression(self, windows: Windows, band_powers: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The windows' quality, and the share in suppression of those that are `wanted`."""
        signal = windows.signal[..., 0, :].detach()
        power = band_powers[..., :3].sum(-1)
        # The usual pickup is that beside live EEG, which a loose electrode must not get used to.
        pickup = windows.raw_powers[..., 1].double().where(power > _FAINT_UV**2, torch.nan)
        series = torch.stack([power * power.sqrt(), power, pickup])
        self.levels.push(series.where(windows.quality == Quality.ok, torch.nan))
        cubes, squares, usual_pickup = self.levels.means(_LEVEL_WINDOWS)

        quiet = quiet_share(signal, signal.new_full((), _SUPPRESSION_UV), *self.run_lengths).float()
        small = power < _FAINT_OF_USUAL**2 * squares
        if is_plain_cpu(signal) and not (wanted & (small | (quiet > 0))).any():  # as nearly always
            return windows.quality, torch.zeros_like(quiet)
        level = cubes / squares  # weighted by power, so it is the level of the bursts
        limit = (_SUPPRESSION_OF_LEVEL * level).clamp(max=_SUPPRESSION_UV).to(signal.dtype)
        suppressed = quiet_share(signal, limit, *self.run_lengths).float().where(wanted & (quiet > 0), 0)
        # Noise can poke through the limit, and looks like awake EEG.
        spread = (signal - signal.mean(-1, keepdim=True)).square().sum(-1) / (signal.shape[-1] - 1)
        suppressed = suppressed.masked_fill(wanted & small & (spread < _FAINT_UV**2), 1)

        # A silent brain leaves the hum as it was.
        most_pickup = (_PICKUP_OF_USUAL * usual_pickup).nan_to_num().clamp_min(_SUPPRESSION_UV**2)
        is_loud = (windows.raw_powers[..., 0] > most_pickup) & (quiet.maximum(suppressed) > 0.9)
        hums = (windows.raw_powers[..., 1] > most_pickup) & (suppressed > 0)
        loose = wanted & (is_loud | hums)
        suppressed = suppressed.masked_fill(loose, 0)
        quality = self.with_quiet(windows.quality, wanted & (quiet > 0.5))
        quality = quality.masked_fill(suppressed > 0, Quality.suppressed)
        return quality.masked_fill(loose, Quality.not_eeg), suppressed


@dataclass(frozen=True)
class Screen(Stage):
    n_signs: ClassVar[int] = _DULL + 1
    continuous: ClassVar[bool] = True
    changes_signal: ClassVar[bool] = False

    def start(self, sfreq: float) -> Step:
        return Screening(sfreq)


class _GuardedScreening(Screening):
    def __init__(self, sfreq: float, finds_low_pass: bool) -> None:
        super().__init__(sfreq)
        self.finds_low_pass = finds_low_pass
        self.falls = Recent(_KNEE_WINDOWS)

    def as_recorded(self, windows: Windows, known: Spectrum) -> Spectrum:
        return known

    def with_quiet(self, quality: Tensor, quiet: Tensor) -> Tensor:
        # With no bursts to compare with, tiny awake EEG and a silent brain look alike.
        return quality.masked_fill(quiet, Quality.amplitude)

    def judge(self, windows: Windows, band_powers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.finds_low_pass:
            return super().judge(windows, band_powers)
        clean = windows.quality == Quality.ok
        _, below, beta, _, top = band_powers.log10().unbind(-1)
        self.falls.push(torch.stack([top - beta, beta - below]).where(clean, torch.nan))
        fall, fall_before = self.falls.means(_KNEE_WINDOWS)
        dull = (fall < _KNEE_FALL) & (fall - fall_before < _KNEE)
        low_pass = clean & (self.falls.means(_FALL_WINDOWS)[0] < _STEEPEST_FALL)
        # A low-pass can make small awake EEG look suppressed.
        quality, suppressed = self.suppression(windows, band_powers, clean & ~low_pass)
        return quality.masked_fill(low_pass, Quality.low_pass), suppressed, dull


@dataclass(frozen=True)
class GuardedScreen(Screen):
    """Also finds low-passed and very small EEG.

    Args:
        uses_index_filter: Whether it sees the EEG through the index's own filter, and not the pipeline's.
        finds_low_pass: Whether the rate is high enough for that.
    """

    uses_index_filter: bool = False
    finds_low_pass: bool = True

    @classmethod
    def behind(cls, band_filter: dict[str, Any], sfreq: float) -> "GuardedScreen":
        """The guards are for a recorder's filter. The user's own must not trip them, as the model learns behind it."""
        removed_hz = [*np.atleast_1d(band_filter.get("notch") or []), *(band_filter.get("remove") or [])]
        is_narrower = (
            (band_filter.get("low") or 0) > INDEX_FILTER["low"]
            or (band_filter.get("high") or np.inf) < INDEX_FILTER["high"]
            or any(hz < INDEX_FILTER["high"] for hz in removed_hz)
        )
        return cls(bool(is_narrower), sfreq >= _LOWEST_JUDGED_SFREQ)

    @property
    def own_filter(self) -> dict[str, Any] | None:
        return INDEX_FILTER if self.uses_index_filter else None

    def start(self, sfreq: float) -> Step:
        return _GuardedScreening(sfreq, self.finds_low_pass)


def stages_of(screen: bool, robust: bool) -> list[Stage]:
    """Their screen saw the EEG through the model's own filter, whatever that was."""
    if robust:
        return [LineRemoval(), Screen()]
    return [GuardedScreen()] if screen else []


# Readouts.

_MIN_SPELLS = 3  # fewer may be impedance checks, whose noise is not always exactly flat
_LONGEST_CHECK_S = 16
_SURE_RATIO = 0.7
_MAX_STRAYS = 0.1
_DOUBTFUL = (54, 70)  # where awake EEG reads after a mild low-pass
_LIKELY_RATIO = 0.3
_AWAKE = 65
_MIN_CLEAN = 3  # windows in the last 30 s; fewer are too few to smooth
# p_conscious is quick and jumpy. With these taken off its means of 20 and 5 s, it lifts the index to 60 as it
# raises the alarm, and holds it there until the slow head has caught up.
_QUICK = 0.1
_SUDDEN = 0.2
_FLOOR = ((0.2, 0.0), (0.4, 60.0), (1.0, 80.0))  # the least index at each probability of consciousness
_LIFT_S = 20  # BIS trails the EEG by about as long, so the floor may too
_LONGEST_PAUSE_S = 20  # between bursts; a longer silence may be a loose electrode, or tiny awake EEG


class SuppressionRule:
    def __init__(self, step_s: float) -> None:
        self.step_s = step_s
        self.n_rows = max(1, round(RATIO_S / step_s))
        self.past: Tensor | None = None

    def push(self, suppressed: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's suppressed share (..., n), or NaN if it is not EEG -> the ratio, and the rule's weight."""
        shares = suppressed.double()
        n_rows = self.n_rows
        if self.past is None:
            self.past = shares.new_full((2, *shares.shape[:-1], n_rows), torch.nan)
            self.last = torch.zeros_like(shares[..., :1])
        # Mostly nothing is suppressed.
        if is_plain_cpu(shares) and not ((shares > 0).any() or (self.past > 0).any() or self.last.any()):
            self.past = torch.cat([self.past, torch.stack([shares, shares])], -1)[..., -n_rows:]
            return torch.zeros_like(shares), torch.zeros_like(shares)
        held = torch.cat([self.last, hold_last(shares, self.last)], -1)
        starts = (held[..., 1:] > 0) & (held[..., :-1] == 0)
        history = torch.cat([self.past, torch.stack([shares, starts.double()])], -1)
        self.past = history[..., -n_rows:].clone()
        self.last = held[..., -1:].clone()
        ratio = F.trailing_mean(history[0], n_rows)[..., n_rows:].nan_to_num()
        sums = history.nan_to_num().cumsum(-1)
        rows, spells = sums[..., n_rows:] - sums[..., :-n_rows]
        counts = (spells >= _MIN_SPELLS) | (rows * self.step_s > _LONGEST_CHECK_S)
        return ratio, ((ratio - RAMP[0]) / (RAMP[1] - RAMP[0])).clamp(0, 1) * counts


class Findings(NamedTuple):
    """Of some rows, before any doubt."""

    depth: np.ndarray  # the index, before suppression overrules it
    found: np.ndarray  # the quality of each row's own window
    ratio: np.ndarray  # of suppression
    weight: np.ndarray  # how far suppression overrules the index
    judged: np.ndarray  # whether the window is EEG to judge by
    shown: np.ndarray

    @property
    def disputed(self) -> np.ndarray:
        """Small awake EEG has quiet spells too, and must not be read as deep for them."""
        return (self.depth >= _AWAKE) & ((self.weight > 0) | (self.ratio >= _LIKELY_RATIO))


class _Readout(Readout):
    """What the indices of both releases do. A subclass says what it doubts."""

    output: "Index"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.suppression = SuppressionRule(self.pipeline.recipe.step_s)
        self.n_fresh = self.n_rows(STALE_S)
        self.fresh = Counter(self.n_fresh)
        self.enough = Counter(2 * self.n_fresh)

    def n_rows(self, span_s: float) -> int:
        return max(1, round(span_s / self.pipeline.recipe.step_s))

    def lifted(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        return outputs

    def doubted(
        self, findings: Findings, quality: np.ndarray, inputs: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quality, and which rows are still shown."""
        raise NotImplementedError

    def adjust(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        return overruled(self.lifted(outputs, inputs), *self.suppression.push(suppressed_shares(inputs)))

    def judge(self, outputs: Outputs, inputs: Inputs) -> Verdict:
        outputs = self.lifted(outputs, inputs)
        ratio, weight = self.suppression.push(suppressed_shares(inputs))
        findings = self._findings(*map(as_array, (outputs["index"], inputs.quality, ratio, weight)))
        settled = np.where(findings.shown, Quality.ok, Quality.settling)
        quality, shown = self.doubted(findings, np.where(findings.judged, settled, findings.found), inputs)
        if findings.weight.any():
            outputs = overruled(outputs, ratio, weight)
        columns = {"quality": quality} | measures(findings.found, findings.ratio, as_array(inputs.signs))
        return Verdict(outputs, columns, shown)

    def _findings(
        self, depth: np.ndarray, found: np.ndarray, ratio: np.ndarray, weight: np.ndarray
    ) -> Findings:
        # A quiet spell is EEG only as a part of burst suppression. Alone, it is bridged like an artefact.
        judged = (found == Quality.ok) | ((found == Quality.suppressed) & (weight > 0))
        is_fresh = self.fresh.push(judged) > 0
        has_enough = self.enough.push(judged) >= min(_MIN_CLEAN, self.n_fresh)
        return Findings(depth, found, ratio, weight, judged, is_fresh & has_enough)


def declined(
    quality: np.ndarray, shown: np.ndarray, judged: np.ndarray, doubts: dict[Quality, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The quality and the shown rows, without those in doubt. The first doubt names the quality."""
    for fault, doubted in doubts.items():
        quality = np.where(judged & shown & doubted, fault, quality)
        shown = shown & ~doubted
    return quality, shown


class RobustReadout(_Readout):
    """For an index that has learnt the faults of a theatre.

    One of its heads judges whether this is EEG at all. Its probability of consciousness lifts the index, and so may
    dispute any suppression.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.n_lifting = self.n_rows(_LIFT_S)
        self.bursts = Counter(self.n_rows(_LONGEST_PAUSE_S))
        self.evidence: Tensor | None = None
        self.detector = EegDetector(
            self.pipeline, self.output.alarm_blocks or 0, self.scaler, self.members["eeg"]
        )

    def vet(self, measured: Inputs) -> Inputs:
        return self.detector.push(measured) if len(measured.time_s) else measured

    def lifted(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        n_new = inputs.quality.shape[-1]
        evidence = torch.stack([outputs["p_awake"], outputs["p_conscious"]])
        evidence = evidence.where(inputs.quality == Quality.ok, torch.nan)
        if self.evidence is not None:
            evidence = torch.cat([self.evidence, evidence], -1)
        self.evidence = evidence[..., -self.n_lifting :]
        sure, quick = F.trailing_mean(evidence, self.n_lifting)[..., -n_new:].nan_to_num()
        sudden = F.trailing_mean(evidence[1], max(1, self.n_lifting // 4))[..., -n_new:].nan_to_num()
        floor = _floor(sure.maximum(quick - _QUICK).maximum(sudden - _SUDDEN))
        return {"index": outputs["index"].maximum(floor), "p_conscious": outputs["p_conscious"]}

    def doubted(
        self, findings: Findings, quality: np.ndarray, inputs: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        # That took seconds to find, so there is nothing sound to bridge from.
        shown = findings.shown & (findings.found != Quality.not_eeg)
        has_no_bursts = self.bursts.push(findings.found == Quality.ok) == 0
        quality = np.where(has_no_bursts & findings.judged & shown, Quality.suppressed, quality)
        return declined(quality, shown, findings.judged, {Quality.suppressed: findings.disputed})

    def judge(self, outputs: Outputs, inputs: Inputs) -> Verdict:
        deep = as_array(outputs["index"]) < ANAESTHETISED
        return super().judge(outputs, inputs)._replace(deep=deep)


def _floor(p: Tensor) -> Tensor:
    (p_low, low), (p_middle, middle), (p_high, high) = _FLOOR
    steep = low + (p - p_low) * ((middle - low) / (p_middle - p_low))
    gentle = middle + (p - p_middle) * ((high - middle) / (p_high - p_middle))
    return torch.minimum(steep, gentle)


class GuardedReadout(_Readout):
    """Declines features far from the training data, and what a mild low-pass may have spoilt."""

    has_slept = False

    def doubted(
        self, findings: Findings, quality: np.ndarray, inputs: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        sleeps = (findings.found == Quality.ok) & findings.shown & (findings.depth < ANAESTHETISED)
        slept = np.logical_or.accumulate(sleeps) | self.has_slept
        self.has_slept = bool(slept[-1])
        is_suppression = (findings.weight > 0) & (
            findings.ratio >= np.where(slept, _LIKELY_RATIO, _SURE_RATIO)
        )
        strays = as_array(self.scaler.strays(inputs.values)) > _MAX_STRAYS
        is_dull = as_array(inputs.signs)[:, _DULL] > 0
        doubts = {
            Quality.unfamiliar: strays & (findings.weight < 1),
            Quality.low_pass: is_dull & (findings.depth > _DOUBTFUL[0]) & (findings.depth < _DOUBTFUL[1]),
            Quality.suppressed: findings.disputed & ~is_suppression,
        }
        return declined(quality, findings.shown, findings.judged, doubts)
