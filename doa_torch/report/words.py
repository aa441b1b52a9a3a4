"""The names in tables and configs, in the words of a reader who has seen neither."""

import re

from doa_torch.evaluation.headlines import metric_name

_UNITS = {"_s": "s", "_hz": "Hz", "_db": "dB"}
_COLUMNS = {
    "alpha_relative": "relative alpha power (share)",
    "sef95": "spectral edge (Hz)",
    "pe": "permutation entropy",
    "sr": "suppression ratio",
    "bis": "BIS",
    "index": "depth index",
    "clean_s": "clean EEG (s)",
    "index_s": "time with an index (s)",
    "above_60_s": "index above 60 (s)",
    "within_40_60_s": "index within 40-60 (s)",
    "below_40_s": "index below 40 (s)",
    "uncertain_s": "index uncertain (s)",
    "uncertain_share": "index uncertain (share)",
    "suppressed_s": "time in suppression (s)",
    "suppressed_share": "time in suppression (share)",
    "bis_below_40_s": "BIS below 40 (s)",
    "moaas": "MOAA/S",
    "metric": "score",
    "sem": "standard error",
    "sd": "standard deviation",
    "ci_low": "95% interval from",
    "ci_high": "95% interval to",
    "n_subjects": "patients",
    "n_windows": "windows",
    "p_value": "p",
    "hz": "frequency (Hz)",
    "db": "power (dB)",
    "bootstrap": "random splits",
    "half_split": "random halves",
    "blocked": "later or earlier blocks",
    "cross_subject": "unseen patients",
    "cross_group": "unseen groups",
    "fixed": "given folds",
    "external": "frozen model",
}
_INPUTS_AND_MODELS = {
    "LF": "left frontal",
    "RF": "right frontal",
    "LP": "left posterior",
    "RP": "right posterior",
    "Z": "midline",
    "tespar_s": "TESPAR's S matrix",
    "tespar_a": "TESPAR's A matrix",
    "LinearSVM": "linear support vector machine",
    "MLP": "small neural network",
}


def in_words(name: object) -> str:
    """A column's heading, with its unit. What is not a name in our style, such as a group's, stays as it is."""
    text = str(name)
    if known := _COLUMNS.get(text):
        return known
    if not re.fullmatch(r"[a-z][a-z\d_]*", text):
        return text
    for ending, unit in _UNITS.items():
        if text.endswith(ending):
            return f"{in_words(text.removesuffix(ending))} ({unit})"
    return metric_name(text)


def part_in_words(name: str) -> str:
    """A region, a feature or a model's class."""
    return _INPUTS_AND_MODELS.get(name) or _COLUMNS.get(name) or name.replace("_pe", " PE").replace("_", " ")
