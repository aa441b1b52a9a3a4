"""What a channel's label says: whether it is EEG, and where on the head."""

import re
from collections.abc import Sequence

_CLASSIC = "Fp1 Fp2 Fpz F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 Oz O2".split()
_SITES = {site.lower(): site for site in _CLASSIC} | {"t7": "T3", "t8": "T4", "p7": "T5", "p8": "T6"}
_REFERENCE = re.compile(r"ref\w*|le|re|ar|avg?|average|car|cle|gnd|org|[am][12]|a1a2|a12|m1m2|g[12]|lm|rm")
# A place of the 10-5 system, an ear or a mastoid, or a lead of a forehead sensor.
_ELECTRODE = re.compile(r"(af[fp]?|fp|f{1,2}[ct]{0,2}|[ct]{1,2}p{0,2}|p{1,2}o{0,2}|oi?|[inamlr])(z|\d\d?h?)")
_FRONT_TO_BACK = "fp1 fp2 fpz af7 af8 af3 af4 afz f7 f8 f3 f4 fz f1 f2 f5 f6".split()
_NOT_EEG = {
    "another signal of the body": r"e[ck]g|[a-z]?eog|emg|[lr]oc|resp\w*|chin|thor\w*|abd\w*|\w*flow"
    r"|snor\w*|s[pa]o2|pulse|effort|chest|nasal|therm\w*|cannula|[lr]?leg|tib|tibial\w*|eda"
    r"|pleth|ppg|hr|temp\w*|gsr|erg|\w*co2|a?bp|art|press|invp|awp|cvp|exg\d|^(i{1,3}|av[rlf]|v[1-6]?|mlii|mcl1?)$",
    "markers": r"sync\w*|status|stim?|stimulus|d?trig\w*|event\w*|mark\w*|annotations?|photic"
    r"|label|class|state|stage|subject",
    "an auxiliary input": r"dig|digital|analog|dc|aux\w*|misc|batt\w*|not[ _]used|other|unused|light|rssi"
    r"|sound|audio|mic|microphone",
    "a motion sensor": r"acc\w*|gyr\w*|mag\w*|mot|motion|quat\w*|position",
    "contact quality": r"imp|impedance|quality|cq|eq|hsi|headbandon|contact|interpolated",
    "a counter": r"packet\w*|counter",
    "a derived number": r"sqi|sef|sr|bis(?!.*eeg)(?<!eeg.bis)|delta|theta|alpha|beta|gamma|pow|psi",
}
_NOT_EEG_PATTERNS = {
    reason: re.compile(f"(?<![a-z])({words})(?![a-z])") for reason, words in _NOT_EEG.items()
}


def other_than_eeg(label: str) -> str | None:
    """What a label names, if that is not EEG."""
    name = label.lower().rpartition("/")[2] or label.lower()
    return next((reason for reason, pattern in _NOT_EEG_PATTERNS.items() if pattern.search(name)), None)


def is_eeg_label(label: str) -> bool:
    return not other_than_eeg(label)


def _electrodes(label: str) -> list[str]:
    """'EEG Fp1-REF' -> ['fp1'], and 'Fp1-F7' -> ['fp1', 'f7']."""
    bare = re.sub(r"#\d+$|\(.*?\)|\[.*?\]|^\d+[:.] ?", "", label.lower())
    words = re.findall(r"[a-z0-9]+", re.sub(r"^\W*(eeg|raw|pol)|(?<=[_ ])[uµμ]v$", "", bare))
    found = [word for word in words if word != "eeg" and not _REFERENCE.fullmatch(word)]
    bracketed = [site for site in re.findall(r"[(\[]\s*(\w+)\s*[)\]]", label.lower()) if site in _SITES]
    if bracketed and not _SITES.keys() & found:  # SedLine writes "EEG L1(Fp1)"
        return bracketed[:1]
    return found


def names_electrode(label: str) -> bool:
    """Whether it names a place on the head, alone or in a pair."""
    return any(map(_ELECTRODE.fullmatch, _electrodes(label)))


def sites_of(labels: Sequence[str]) -> list[str]:
    """Each label's 10-20 site, or "" for a bipolar pair and for anything else."""
    parts = [_electrodes(label) for label in labels]
    # On a cap numbered A1..H16, C3 and F7 are sockets. No 10-20 name starts with B, D, G or H.
    sockets = sum(bool(re.fullmatch(r"[bdgh]\d+|a([3-9]|\d\d)", part[0])) for part in parts if part)
    if sockets >= 4 and not any(part[0].startswith(("fp", "cz", "fz")) for part in parts if part):
        return [""] * len(labels)
    seconds = {part[1] for part in parts if len(part) == 2}
    shared_reference = len(seconds) == 1 and sum(len(part) == 2 for part in parts) > 2
    n_electrodes = 2 if shared_reference else 1
    return [_SITES.get(part[0], "") if len(part) == n_electrodes else "" for part in parts]


def most_frontal(labels: Sequence[str], sites: Sequence[str], usable: Sequence[int]) -> tuple[int, bool]:
    """The usable channel nearest the forehead, and whether its label really says so."""

    def rank(index: int) -> int:
        if labels[index].upper().startswith("BIS/"):  # its sensor fits only the forehead
            return 0
        parts = _electrodes(labels[index])
        is_socket = len(parts) == 1 and not sites[index] and not parts[0].startswith("af") and not any(sites)
        if parts and parts[0] in _FRONT_TO_BACK and not is_socket:
            return _FRONT_TO_BACK.index(parts[0])
        return len(_FRONT_TO_BACK)

    best = min(usable, key=rank)
    return best, rank(best) < len(_FRONT_TO_BACK)
