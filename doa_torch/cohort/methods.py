"""A methods paragraph, written from what a study really did."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from doa_torch.cohort.courses import RATIO_SPAN_S
from doa_torch.cohort.details import Details
from doa_torch.cohort.spectral import EDGE_BAND, EDGE_SHARE, LEAST_PEAK_DB, N_REFITS, PEAK_BAND
from doa_torch.evaluation.resampling import N_RESAMPLES

_SOURCES = {
    "multitaper": "Thomson DJ. Spectrum estimation and harmonic analysis. Proc IEEE 1982;70:1055-96.",
    "aperiodic": "Donoghue T, Haller M, Peterson EJ, et al. Parameterizing neural power spectra into periodic and "
    "aperiodic components. Nat Neurosci 2020;23:1655-65.",
    "pk": "Smith WD, Dutton RC, Smith NT. Measuring the performance of anesthetic depth indicators. "
    "Anesthesiology 1996;84:38-51.",
    "PermutationEntropy": "Bandt C, Pompe B. Permutation entropy: a natural complexity measure for time series. "
    "Phys Rev Lett 2002;88:174102.",
    "SampleEntropy": "Richman JS, Moorman JR. Physiological time-series analysis using approximate entropy and "
    "sample entropy. Am J Physiol Heart Circ Physiol 2000;278:H2039-49.",
    "ApproximateEntropy": "Pincus SM. Approximate entropy as a measure of system complexity. "
    "Proc Natl Acad Sci USA 1991;88:2297-301.",
    "HiguchiDimension": "Higuchi T. Approach to an irregular time series on the basis of the fractal theory. "
    "Physica D 1988;31:277-83.",
    "Tespar": "Moca VV, Scheller B, Mureșan RC, Daunderer M, Pipa G. EEG under anesthesia: feature extraction with "
    "TESPAR. Comput Methods Programs Biomed 2009;95:191-202.",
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
    return f"{key} {value}"


def _label_in_words(label: str) -> str:
    return {"bis": "BIS", "conscious": "the observed state", "moaas": "MOAA/S"}.get(label, label)


def _is_worth_telling(key: str, value: object) -> bool:
    """As opposed to a spec's own marks, and what only matters for gradients."""
    return not key.startswith("_") and key not in ("sfreq", "mode", "temperature") and value is not None


class Methods:
    """`text` is the paragraph, and `references` lists what it cites, in order."""

    def __init__(self, details: Details, scores: pd.DataFrame) -> None:
        self.details = details
        self.settings = details.settings
        self.references: list[str] = []
        parts = [self._recordings(), self._phases(), self._spectra(), self._features(), self._index()]
        self.text = " ".join(filter(None, [*parts, self._statistics(scores)]))

    def _cite(self, topic: str) -> str:
        source = _SOURCES.get(topic)
        if source is None:
            return ""
        if source not in self.references:
            self.references.append(source)
        return f" [{self.references.index(source) + 1}]"

    def _recordings(self) -> str:
        measured = self.details.measured
        channels = Counter(item.channel for item in measured)
        used = _listed(f"{name} in {_counted(count)}" for name, count in channels.most_common(6))
        seconds = sum((Counter(item.seconds_by_quality) for item in measured), Counter[str]())
        rejected = 1 - seconds["ok"] / sum(seconds.values())
        n_unread = len(self.details.dataset) - len(measured)
        unread = ""
        if n_unread:
            unread = f" We left out {_counted(n_unread, 'further recording')} that could not be measured."
        rates = _listed(f"{rate:g}" for rate in sorted({round(item.sfreq, 1) for item in measured}))
        n_patients = len({item.case.subject for item in measured})
        kind = "simulated EEG" if self.details.dataset.simulated else "EEG"
        return (
            f"We analysed {_counted(len(measured), f'{kind} recording')} of {_counted(n_patients, 'patient')}, "
            f"sampled at {rates} Hz, with doa_torch {self.details.record['version']}.{unread} The most frontal "
            f"usable channel ({used}) was cut into windows of {self.settings.length_s:g} s without overlap. Windows "
            "were rejected if they held a gap, a marked artefact, a flat or clipped stretch, an implausible "
            f"amplitude or broadband noise, or followed closely on a start or a gap ({rejected:.0%} of the EEG)."
        )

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
        return (
            f"Spectra of the unfiltered EEG were estimated by the multitaper method{self._cite('multitaper')}, with a "
            f"bandwidth of {settings.bandwidth:g} Hz (time-half-bandwidth product "
            f"{settings.length_s * settings.bandwidth / 2:g}), and averaged over the clean windows of each phase. "
            f"They gave the power in the {bands} bands, in dB over 1 µV², and the frequency below which "
            f"{EDGE_SHARE:.0%} of the power at {_hertz(EDGE_BAND)} lay. The aperiodic slope was that of log power "
            "(by Welch's method, with Hann segments of up to 2 s) "
            f"over log frequency at {_hertz(settings.slope_band)} (and up to 0.4 times the sampling rate), refitted "
            f"{N_REFITS} times with the power above the line cut off, so as to leave out "
            f"peaks{self._cite('aperiodic')}. The alpha peak was "
            f"the centre of the highest peak at {_hertz(PEAK_BAND)} that stood out by at least {LEAST_PEAK_DB:g} dB "
            "and beyond the spectrum's scatter."
        )

    def _features(self) -> str:
        described = []
        for name, spec in self.details.record["settings"]["features"].items():
            target = spec["_target_"].removeprefix("doa_torch.nn.")
            arguments = [
                _setting_in_words(key, value) for key, value in spec.items() if _is_worth_telling(key, value)
            ]
            if name == "pe" and target == "PermutationEntropy":
                words = f"permutation entropy ({', '.join(arguments)})"
            else:
                words = f"{name} ({', '.join([target, *arguments])})"
            described.append(words + self._cite(target))
        rate = f"resampling to {self.settings.resample:g} Hz, " if self.settings.resample else ""
        return (
            f"After {rate}a 0.5 Hz high-pass and notches at 50 and 60 Hz, we measured {_listed(described)} in each "
            "window, and took the mean over each phase."
        )

    def _index(self) -> str:
        model = self.details.record["model"]
        trained = "simulated patients" if model["simulated"] else "people"
        return (
            f"The depth index (0-100) came from a model trained on {model['n_subjects']} {trained}. "
            "Suppression was marked where the RMS at 4-25 Hz stayed below 2.5 µV "
            "and below half that of the neighbouring bursts for about a second or more, or below 1.3 µV for over "
            f"15 s; the suppression ratio is its share of the last {RATIO_SPAN_S} s."
        )

    def _statistics(self, scores: pd.DataFrame) -> str:
        settings = self.settings
        text = "Group spectra are means of the patients' spectra in dB."
        if settings.by:
            sizes = self.details.groups.value_counts(sort=False)
            groups = [f"{group} ({_counted(size)})" for group, size in sizes.items()]
            text += f" The groups were {_listed(groups)}." if groups else ""
        if len(scores):
            labels = _listed(map(_label_in_words, scores.label.unique()))
            text += (
                f" Each measure, averaged over the last {settings.n_smoothed * settings.length_s:g} s (the index and "
                f"the suppression ratio as they stood), was compared with {labels} by "
                f"prediction probability (Pk){self._cite('pk')}, on the pooled windows in which all were known. For a "
                "measure that falls as the label rises we give 1 - Pk."
            )
        return (
            f"{text} The 95% intervals are percentiles of {N_RESAMPLES:,} resamples of whole patients, and are not "
            "corrected for the number of frequencies or comparisons."
        )
