"""The parts of `scripts/check_device.py`. They need only what doa_torch itself needs."""
