"""Where the shipped configs are."""

from pathlib import Path

_PACKAGED = Path(__file__).parent / "conf"
CONF = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "conf"  # a wheel, or a checkout
