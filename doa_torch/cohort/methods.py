"""A methods paragraph, written from what a study really did."""

import re
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from doa_torch.cohort import artefacts, pass_band
from doa_torch.cohort.courses import RATIO_SPAN_S
from doa_torch.cohort.details import Details
from doa_torch.cohort.phases import WHOLE
from doa_torch.cohort.spectral import EDGE_BAND, EDGE_SHARE, LEAST_PEAK_DB, N_REFITS, PEAK_BAND
from doa_torch.evaluation.resampling import N_RESAMPLES
from doa_torch.functional.bursts import LEAST_SHARE
from doa_torch.report.references import SOURCES

_LAYERS = {
    "SampleEntropy": "sample entropy",
    "ApproximateEntropy": "approximate entropy",
    "HiguchiDimension": "Higuchi's fractal dimension",
    "Tespar": "TESPAR",
}
_SETTINGS = {
    "order": "order {}",
    "delay": "delay {}",
    "k_max": "largest interval {} samples",
    "tolerance": "tolerance {} times the standard deviation",
}


def _listed(words: Iterable[str]) -> str:
    *most, last = words
    if not most:
        return last
    return f"{', '.join(most)} and {last}"


def _counted(count: int, noun: str = "recording") -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"


def _hertz(band: Iterable[float]) -> str:
    return "-".join(f"{edge:g}" for edge in band) + " Hz"


def _setting_in_words(key: str, value: object) -> str:
    if key == "normalize":
        return "normalised" if value else "not normalised"
    if isinstance(value, list | tuple):
        value = _listed(map(str, value)) if value else "none"
    return _SETTINGS.get(key, f"{key.replace('_', ' ')} {{}}").format(value)


def _feature_in_words(name: str, target: str) -> str:
    """One of our layers by what it measures, and any other by the name that the user gave it."""
    layer = target.removeprefix("doa_torch.nn.")
    if layer == target:
        return f"{name.replace('_', ' ')}, as computed by {target}"
    return _LAYERS.get(layer) or re.sub(r"(?<=[a-z])(?=[A-Z])", " ", layer).lower()


def _label_in_words(label: str) -> str:
    return {"bis": "BIS", "conscious": "the observed state", "moaas": "MOAA/S"}.get(label, label)


def _is_worth_telling(key: str, value: object) -> bool:
    """As opposed to a spec's own marks, and what only matters for gradients."""
    return not key.startswith("_") and key not in ("sfreq", "mode", "temperature") and value is not None


class Methods:
    """`text` is the paragraph, and `references` lists what it cites, in order."""

    def __init__(self, details: Details, scores: pd.DataFrame, flow: pd.DataFrame) -> None:
        self.details = details
        self.flow = flow
        self.settings = details.settings
        self.references: list[str] = []
        parts = [
            self._recordings(),
            self._rejection(),
            self._phases(),
            self._spectra(),
            self._features(),
            self._index(),
        ]
        self.text = " ".join(filter(None, [*parts, self._statistics(scores)]))

    def _cite(self, topic: str) -> str:
        source = SOURCES.get(topic)
        if source is None:
            return ""
        if source not in self.references:
            self.references.append(source)
        return f" [{self.references.index(source) + 1}]"

    def _recordings(self) -> str:
        measured = self.details.measured
        channels = Counter(item.channel for item in measured)
        used = _listed(f"{name} in {_counted(count)}" for name, count in channels.most_common(6))
        counts = self.flow[self.flow.phase == WHOLE]
        causes = {
            "excluded": "had been marked for exclusion",
            "failed": "could not be read",
            "too_little_clean": "had too little clean EEG",
        }
        losses = [
            f"{_counted(n)} that {words}" for fate, words in causes.items() if (n := counts[fate].sum())
        ]
        unread = f" We left out {_listed(losses)}." if losses else ""
        rates = _listed(f"{rate:g}" for rate in sorted({round(item.sfreq, 1) for item in measured}))
        n_patients = len({item.case.subject for item in measured})
        kind = "simulated EEG" if self.details.dataset.simulated else "EEG"
        return (
            f"We analysed {_counted(len(measured), f'{kind} recording')} of {_counted(n_patients, 'patient')}, "
            f"sampled at {rates} Hz, with doa_torch {self.details.record['version']}.{unread} The most frontal "
            f"usable channel ({used}) was cut into windows of {self.settings.length_s:g} s without overlap."
        )

    def _outliers(self) -> str:
        limits = self.settings.limits
        return (
            f" We also compared each second with the median of the {artefacts.NEIGHBOURS_S} s before it and with that "
            f"of the {artefacts.NEIGHBOURS_S} s after it, outside suppression. A window was rejected if in any second "
            f"the root mean square (RMS) at {_hertz(artefacts.SIZE_BAND)} was over {limits.large:g} times both or "
            f"under 1/{limits.quiet:g} of both, or if that at {_hertz(artefacts.SHARP_BAND)} was over "
            f"{limits.sharp:g} times both. So as to tolerate frequent small spikes, the latter also had to exceed "
            f"either {artefacts.OVER_COMMON_SPIKES:g} times the {100 * artefacts.COMMON_SPIKES:.0f}th percentile of "
            f"those stretches, or {artefacts.RIVAL_OF_EEG:g} times their median RMS at {_hertz(artefacts.SIZE_BAND)}."
        )

    def _rejection(self) -> str:
        seconds = sum((Counter(item.seconds_by_quality) for item in self.details.measured), Counter[str]())
        text = (
            "Windows were rejected if they held or followed closely on a gap or the start, or held a marked artefact, "
            "a value that stayed unchanged for 0.25 s, or a second that was over 8% clipped, lay outside 0.1-500 µV "
            "RMS, or had over 12 µV RMS and 12% of its power at 30-45 Hz."
        )
        if self.settings.artefacts:
            text += self._outliers()
        text += f" In all, {1 - seconds['ok'] / sum(seconds.values()):.0%} of the EEG was rejected."
        if self.settings.min_clean_s:
            text += f" A phase with under {self.settings.min_clean_s:g} s of clean EEG was left out."
        return text

    def _phases(self) -> str:
        sources = Counter(item.phase_source for item in self.details.measured)
        n_ruled = sources.pop("rule", 0)
        sentences = [
            f"Phases were taken from the {source} in {_counted(n)}." for source, n in sources.items()
        ]
        rules = self.settings.rules if n_ruled else self.settings.given_rules
        found = {phase for item in self.details.measured for phase in item.rows}
        if defined := [f"{name} {rule.in_words()}" for name, rule in rules.items() if name in found]:
            sentences.append(f"By rule, the phases ran as follows: {'; '.join(defined)}.")
        if n_derived := sum(item.marker_source == "BIS" for item in self.details.measured):
            sentences.append(
                f"In {_counted(n_derived)} the markers were derived from BIS: induction as 30 s before the last "
                "value of 80 or more that preceded the first below 60, and recovery as 30 s before the first value "
                "of 80 or more that followed the last below 60."
            )
        return " ".join(sentences)

    def _spectra(self) -> str:
        settings = self.settings
        bands = _listed(f"{name} ({_hertz(band)})" for name, band in settings.all_bands.items())
        averaged = "averaged as power over the clean windows of each phase. They gave"
        if settings.average == "median":
            averaged = "each phase took the median over its clean windows, of the spectrum and of"
        return (
            f"Spectra of the EEG as recorded were estimated by the multitaper method{self._cite('multitaper')}, with "
            f"{_counted(settings.n_tapers, 'Slepian taper')} and a bandwidth of {settings.bandwidth:g} Hz "
            f"(time-half-bandwidth product {settings.length_s * settings.bandwidth / 2:g}), and {averaged} "
            f"the power in the {bands} bands, in dB over 1 µV², the alpha band's share of the power at "
            f"{_hertz(EDGE_BAND)}, and the frequency below which {EDGE_SHARE:.0%} of that power lay. The aperiodic "
            f"slope was that of a straight line through log power (by Welch's method{self._cite('welch')}, with Hann "
            f"segments of up to 2 s) over log frequency at {_hertz(settings.slope_band)}, by least squares. The fit "
            f"stayed below {pass_band.USABLE_OF_RATE:g} times the sampling rate and "
            f"{pass_band.CLEAR_OF_CORNER:g} times "
            f"any low-pass that a file stated, as far above any high-pass, and {pass_band.NOTCH_WIDTH_HZ / 2:g} Hz "
            f"clear of the mains and of any notch. It was repeated {N_REFITS} times with the power above the line cut "
            "off, so as to leave out peaks. The alpha peak was "
            f"the centre of the highest peak at {_hertz(PEAK_BAND)} that stood out by at least {LEAST_PEAK_DB:g} dB "
            "and beyond the spectrum's scatter."
        )

    def _features(self) -> str:
        described = []
        for name, spec in self.details.record["settings"]["features"].items():
            target = spec["_target_"]
            arguments = [
                _setting_in_words(key, value) for key, value in spec.items() if _is_worth_telling(key, value)
            ]
            words = _feature_in_words(name, target)
            if arguments:
                words += f" ({', '.join(arguments)})"
            described.append(words + self._cite(target.removeprefix("doa_torch.nn.")))
        rate = f"resampling to {self.settings.resample:g} Hz, " if self.settings.resample else ""
        return (
            f"After {rate}a 0.5 Hz high-pass and notches at 50 and 60 Hz, we measured {_listed(described)} in each "
            f"window, and took the {self.settings.average} over each phase."
        )

    def _index(self) -> str:
        model = self.details.record["model"]
        trained = "simulated patients" if model["simulated"] else "people"
        return (
            f"The depth index (0-100) came from a model trained on {model['n_subjects']} {trained}. "
            "Any readings that it marked as uncertain were kept in the means. "
            "Suppression was marked where the RMS at 4-25 Hz stayed below 2.5 µV "
            "and below half that of the neighbouring bursts for about a second or more, or below 1.3 µV for over "
            f"15 s. Short periods counted only where they filled {LEAST_SHARE:.0%} of a minute. The suppression ratio "
            f"is their share of the last {RATIO_SPAN_S} s."
        )

    def _statistics(self, scores: pd.DataFrame) -> str:
        settings = self.settings
        text = "Group spectra are means of the patients' spectra in dB."
        if settings.by:
            sizes = self.details.groups.value_counts(sort=False)
            groups = [f"{group} ({_counted(size)})" for group, size in sizes.items()]
            text += f" The groups were {_listed(groups)}." if groups else ""
            text += (
                " Their means were compared by Welch's 95% interval, or by Student's for pairs where both groups were "
                "the same patients."
            )
        if len(scores):
            labels = _listed(map(_label_in_words, scores.label.unique()))
            text += (
                f" Each measure, averaged over the last {settings.n_smoothed * settings.length_s:g} s (the index and "
                f"the suppression ratio as they stood), was compared with {labels} by "
                f"prediction probability (Pk){self._cite('pk')}, on the pooled windows in which all were known. For a "
                "measure that falls as the label rises we give 1 - Pk. A window took the nearest value of BIS "
                "within 5 s, and of any other label within 30 s."
            )
        return (
            f"{text} The 95% intervals of spectra and of Pk are percentiles of {N_RESAMPLES:,} resamples of whole "
            "patients. No interval is corrected for the number of frequencies or comparisons."
        )
