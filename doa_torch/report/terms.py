"""What the terms on a page mean. A page explains those that it uses."""

import re

# Each term has the pattern that finds it on a page, and its meaning.
_TERMS = {
    "Accuracy": (r"(?<!balanced )accuracy", "The share of windows whose class is right."),
    "Alpha peak": ("alpha peak", "The frequency at which the 7-14 Hz rhythm stands out most."),
    "Aperiodic slope": ("aperiodic slope", "How steeply power falls with frequency, on logarithmic axes."),
    "AUC": (
        r"\bAUC\b|\bROC\b",
        "The area under the ROC curve: the chance that a conscious window is ranked above an unconscious one. "
        "0.5 is chance, and 1 is perfect.",
    ),
    "Balanced accuracy": (
        "balanced accuracy",
        "The mean of each class's accuracy, so a common class does not dominate.",
    ),
    "Bias, limits of agreement": (
        r"\bbias\b|limits? of agreement",
        "The mean of prediction minus label, and the range that holds 95% of those differences.",
    ),
    "BIS": (
        r"\bBIS\b",
        "The bispectral index of a commercial monitor, from 0 to 100. It is no response of a patient.",
    ),
    "Brier score": (
        "brier",
        "The mean squared error of a probability. 0 is perfect, and always saying a half gives 0.25.",
    ),
    "Concordance": (
        "concordance",
        "Lin's measure of agreement. 1 means that predictions equal their labels.",
    ),
    "Coverage": ("coverage", "The share of the time for which there is a reading."),
    "dB": (r"\bdB\b", "Decibels. 3 dB more is twice the power, and 10 dB more is ten times."),
    "Depth": (
        r"^depth$|^depth[,:]",
        "The task of telling five classes, from 1 (too deep) to 5 (awake).",
    ),
    "Depth index": (
        r"\bindex\b",
        "A number from 0 to 100 on the scale of BIS. 40 to 60 is usual in general anaesthesia.",
    ),
    "Fold": (r"\bfolds?\b", "One division of the data into a part to learn from and a part to be tested on."),
    "Holm's correction": (
        "Holm",
        "It raises each p, so that the chance of any false finding among all tests stays at 5%.",
    ),
    "Induction": (
        r"\binduction\b",
        "The loss of consciousness. The task of that name tells conscious EEG before it from unconscious after.",
    ),
    "Interval": (r"\binterval", "The range of values that fits the data, at 95% confidence."),
    "Loss": (r"\bloss\b(?! of)", "The error that training makes smaller, step by step."),
    "MAE": (
        r"\bMAE\b|mean absolute error",
        "The mean absolute error: how far a prediction lies from its label, in that unit.",
    ),
    "p_conscious": ("p.conscious", "The model's probability that the patient is conscious."),
    "Pearson r": ("Pearson", "The correlation of predictions and labels. 1 is a straight rising line."),
    "Permutation entropy (PE)": (
        r"permutation entropy|\bPE\b",
        "How varied the ups and downs of a few successive samples are, from 0 to 1. It falls under anaesthesia.",
    ),
    "Pk": (
        r"\bPk\b",
        "Prediction probability: the chance of ranking two moments as their labels do. 0.5 is chance.",
    ),
    "Recovery": (
        r"\brecover(y|ies)\b",
        "The return of consciousness. The task of that name tells unconscious EEG before it from conscious after.",
    ),
    "Relative alpha power": ("relative alpha", "The alpha band's share of the power at 0.5-47 Hz."),
    "RMSE": (
        r"\bRMSE\b|root mean square error",
        "The root mean square error, in which large errors weigh more.",
    ),
    "Seed": (r"\bseeds?\b", "The number that decides the random choices of a training."),
    "Sensitivity": ("sensitivity", "The share of conscious windows that are called conscious."),
    "Specificity": ("specificity", "The share of unconscious windows that are called unconscious."),
    "Spectral edge": ("spectral edge", "The frequency below which 95% of the power lies."),
    "Support vector machine": (
        "support vector",
        "A classifier that parts two states by a weighted sum of its inputs.",
    ),
    "Suppression": ("suppress", "Nearly flat EEG between bursts, a sign of very deep anaesthesia."),
    "Suppression ratio": ("suppression ratio", "The share of the last 63 s that was spent in suppression."),
    "Technical alarm": ("technical alarm", "It says that there has been no reading for some time."),
    "TESPAR": ("TESPAR", "Counts of the waves between zero crossings, by their length and shape."),
    "Uncertain": (
        r"\buncertain\b",
        "The patient may be anaesthetised though the index is over 60, or awake though it is under. "
        "Unmarked readings can be wrong too.",
    ),
    "Waking alarm": (
        "waking alarm",
        "It says that a patient who was anaesthetised may be waking. It is armed only once anaesthesia has been seen.",
    ),
    "Window": (r"\bwindows?\b", "A few seconds of EEG that are measured as one."),
}


def terms_in(text: str) -> dict[str, str]:
    return {
        term: meaning
        for term, (pattern, meaning) in _TERMS.items()
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE)
    }
