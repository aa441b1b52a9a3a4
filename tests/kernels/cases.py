"""The cases of `scripts/check_device.py`, drawn by Hypothesis."""

from hypothesis import strategies as st

from scripts.device_check.cases import LENGTHS, call, signal


def _chooser(draw):
    return lambda options: draw(st.sampled_from(options))


@st.composite
def signals(draw, shortest):
    return signal(_chooser(draw), shortest + draw(st.sampled_from(LENGTHS)))


@st.composite
def calls(draw, name, **options):
    return call(name, _chooser(draw), **options)
