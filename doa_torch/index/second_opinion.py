"""A logistic regression on the power of three bands. It is so simple that it often errs elsewhere than the heads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from doa_torch.functional.spectrum import Spectrum
from doa_torch.index.recent import Recent
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Step, Windows
from doa_torch.targets.rows import Rows

_BANDS_HZ = ((3.0, 13.0), (13.0, 25.0), (25.0, 36.0))  # above eye movements, and below most low-passes
_MEDIAN_WINDOWS = 15
_N_DRAWN = 20_000  # rows of each state
# Standard deviations in dB, by which other people and recorders change the levels.
_GAIN_DB = 4.0
_TILT_DB = 2.0
_BAND_DB = (1.5, 4.0, 1.5)  # beta differs most, from person to person and from drug to drug


class _Measuring:
    """Follows one recording."""

    def __init__(self) -> None:
        self.decibels = Recent(_MEDIAN_WINDOWS)

    def __call__(self, windows: Windows) -> Windows:
        assert windows.spectrum
        first_region = Spectrum(windows.spectrum.power[..., 0, :], windows.spectrum.width)
        decibels = 10 * first_region.in_bands(_BANDS_HZ).log10()
        is_clean = windows.quality[..., None] == Quality.ok
        self.decibels.push(decibels.where(is_clean, torch.nan).mT)
        levels = self.decibels.medians(_MEDIAN_WINDOWS).mT.float()
        return windows._replace(signs=torch.cat([windows.signs, levels], -1))


@dataclass(frozen=True)
class BandLevels(Stage):
    """Notes each band's median level over the last clean windows. It comes last, after `SpellScreen`."""

    n_signs: ClassVar[int] = len(_BANDS_HZ)
    changes_signal: ClassVar[bool] = False

    def start(self, sfreq: float) -> Step:
        return _Measuring()


def _band_levels(signs: Tensor) -> Tensor:
    return signs[..., -BandLevels.n_signs :].double()


def _drawn(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """As many rows of either state. Volunteers, who lie still, count as much as patients with their tense muscles."""
    is_awake = rows.usable & (rows.conscious == 1)
    has_bis = np.isfinite(rows.target)
    groups = [np.flatnonzero(is_awake & kind) for kind in (has_bis, ~has_bis) if (is_awake & kind).any()]
    awake = [rng.choice(group, _N_DRAWN // len(groups)) for group in groups]
    asleep = rng.choice(np.flatnonzero(rows.usable & (rows.conscious == 0)), _N_DRAWN)
    return np.concatenate([*awake, asleep])


def fitted_weights(signs: Tensor, rows: Rows, seed: int) -> tuple[float, ...]:
    """One for each band's level, and then the intercept. There are none unless the rows hold both states."""
    from sklearn.linear_model import LogisticRegression  # predict must not wait for it

    if not {0, 1} <= set(rows.conscious[rows.usable]):
        return ()
    rng = np.random.default_rng(seed)
    places = _drawn(rows, rng)
    levels = _band_levels(signs).numpy()[places]
    levels += rng.normal(0, _GAIN_DB, (len(places), 1))
    levels += rng.normal(0, _TILT_DB, (len(places), 1)) * (-1, 0, 1)
    levels += rng.normal(0, _BAND_DB, levels.shape)
    regression = LogisticRegression().fit(levels, rows.conscious[places])
    return tuple(np.append(regression.coef_, regression.intercept_).round(4).tolist())


def second_opinion(weights: Sequence[float], signs: Tensor) -> Tensor:
    """The probability of consciousness in each row, or NaN if no recent window was clean."""
    *slopes, intercept = weights
    levels = _band_levels(signs)
    log_odds = (levels * levels.new_tensor(slopes)).sum(-1) + intercept
    return log_odds.sigmoid()
