"""Our features as a step of a scikit-learn pipeline."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from doa_torch.errors import InputError
from doa_torch.io.units import MICROVOLTS_PER, notify_if_not_microvolts, require_unit
from doa_torch.pipeline.features import Features, resolve_features
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe


def _epochs_in(X: Any) -> list[Any]:
    """The `mne.Epochs` in X, of which an array has none. Cross-validation hands over a list of single epochs."""
    parts = X if isinstance(X, list) else [X]
    if parts and hasattr(parts[0], "get_data"):
        return parts
    return []


def _good_channels(epochs: Any) -> list[str]:
    kinds = zip(epochs.ch_names, epochs.get_channel_types())
    return [name for name, kind in kinds if kind == "eeg" and name not in epochs.info["bads"]]


class FeatureTransformer(TransformerMixin, BaseEstimator):
    """Epochs (n_epochs, n_chans, n_times) -> (n_epochs, n_chans * n_features), channel by channel.

    Of `mne.Epochs` it takes the good EEG channels. Later ones must have the same rate, and are matched by name.

    Args:
        features: As in `extract_features`.
        sfreq: The rate of arrays, in Hz.
        unit: That of arrays. By default it is volts, as MNE gives them.
        learn: Whether `fit` learns TESPAR's alphabet, and so from the training epochs alone.

    Example:
        >>> epochs = 20e-6 * np.random.default_rng(0).standard_normal((4, 2, 250))
        >>> FeatureTransformer(["pe"], sfreq=125).fit_transform(epochs).shape
        (4, 2)
    """

    ch_names_: list[str] | None = None  # also for one that an earlier release has fitted

    def __init__(
        self,
        features: Features = ("pe", "tespar_s"),
        sfreq: float | None = None,
        *,
        unit: str = "V",
        learn: bool = False,
    ) -> None:
        self.features = features
        self.sfreq = sfreq
        self.unit = unit
        self.learn = learn

    def _volts(self, epochs: Any, sfreq: float) -> np.ndarray:
        if epochs.info["sfreq"] != sfreq:
            raise InputError(f"X is at {epochs.info['sfreq']:g} Hz, and fit saw {sfreq:g} Hz. Resample it.")
        good = _good_channels(epochs)
        if lacking := [name for name in self.ch_names_ or () if name not in good]:
            raise InputError(
                f"fit saw the channel {lacking[0]}, which in X is missing or marked as bad. "
                "Interpolate it, or fit without it."
            )
        return epochs.get_data(self.ch_names_ or good)

    def _windows(self, X: Any, sfreq: float) -> torch.Tensor:
        if parts := _epochs_in(X):
            volts = np.concatenate([self._volts(epochs, sfreq) for epochs in parts])
            return torch.from_numpy(volts * MICROVOLTS_PER["V"])
        unit = require_unit("unit", self.unit)
        array = np.asarray(X, np.float64) * MICROVOLTS_PER[unit]
        if array.ndim not in (2, 3):
            raise InputError(f"X must have shape (n_epochs, n_chans, n_times), got {array.shape}.")
        return torch.from_numpy(array if array.ndim == 3 else array[:, None])

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the features on these epochs, and learn what is to be learnt.

        Args:
            X: `mne.Epochs`, or an array.
            y: It is not used.
        """
        sfreq = self.sfreq
        self.ch_names_ = None
        if parts := _epochs_in(X):
            sfreq = parts[0].info["sfreq"]
            self.ch_names_ = _good_channels(parts[0])
        if not sfreq:
            raise InputError("An array has no rate of its own. Pass sfreq.")
        windows = self._windows(X, sfreq)
        notify_if_not_microvolts(windows[:16].numpy(), f"Set unit, which is {self.unit!r}.")
        specs, given, trusted = resolve_features(self.features, sfreq)
        for spec in specs.values():
            if self.learn and spec["_target_"] == "doa_torch.nn.Tespar":
                spec["learn"] = True
        length_s = windows.shape[-1] / sfreq
        self.pipeline_ = Pipeline(Recipe(sfreq, length_s, length_s, specs), trusted, given)
        self.pipeline_.fit(lambda: [windows])
        self.n_chans_ = windows.shape[1]
        return self

    @torch.no_grad()
    def transform(self, X: Any) -> np.ndarray:
        """The features of each epoch.

        Args:
            X: `mne.Epochs`, or an array with the channels that `fit` saw.
        """
        check_is_fitted(self)
        windows = self._windows(X, self.pipeline_.recipe.sfreq)
        if windows.shape[1] != self.n_chans_:
            raise InputError(
                f"X has {windows.shape[1]} channels, and fit saw {self.n_chans_}. Give the same ones."
            )
        return self.pipeline_(windows).numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names such as ch0_pe.

        Args:
            input_features: Names for the channels.
        """
        channels = [f"ch{n}" for n in range(self.n_chans_)] if input_features is None else input_features
        return np.array(
            [f"{channel}_{name}" for channel in channels for name in self.pipeline_.names], object
        )
