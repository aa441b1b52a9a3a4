"""Tell whether doa_torch works on a device, and what the device gains.

Every kernel and its gradient is compared with its definition in plain torch. Then each kind of model is trained on the
device and on the CPU, and the results are compared. With `cpu`, the Numba kernels take the device's place, and plain
torch takes the CPU's. The exit status is 1 if a check fails or a kernel falls back, and 2 if there is no such device.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

# The checkout need not be installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parent))

from doa_torch.functional import dispatch

Check = Callable[[], tuple[float, float]]  # it raises, or gives the seconds on the device and on the CPU


def first_lines(error: Exception) -> str:
    lines = [line for line in str(error).splitlines() if line.strip()]
    return " ".join(lines[:3])[:300] or type(error).__name__


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each kind of device is missing in its own way
        cause = first_lines(error).split(". ")[0].rstrip(".")
        print(f"error: torch {torch.__version__} finds no device {name!r}: {cause}.", file=sys.stderr)
        sys.exit(2)
    return device


def describe(device: torch.device) -> str:
    name = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    return f"{device}{name}, with torch {torch.__version__} and {torch.get_num_threads()} CPU threads"


def list_checks(device: torch.device) -> dict[str, Check]:
    """These imports take seconds, so they wait until the device is known to exist."""
    from device_check import kernels, members, models

    return kernels.checks(device) | members.checks(device) | models.checks(device)


def passes(name: str, check: Check) -> bool:
    """Run a check, and print its row."""
    try:
        on_device, on_cpu = check()
        outcome = f"ok {1e3 * on_device:>12,.1f} {1e3 * on_cpu:>12,.1f} {on_cpu / on_device:>14.1f}"
    except Exception as error:  # a compiler or a driver can fail in any way, and the other checks still tell
        outcome = f"FAILED: {first_lines(error)}"
    if fallbacks := dispatch.take_fallbacks():
        outcome = f"FAILED: plain torch took over from the kernel of {', '.join(fallbacks)}"
    print(f"{name:<30} {outcome}", flush=True)
    return outcome.startswith("ok")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("scripts/check_device.py", description=__doc__)
    parser.add_argument("device", help="such as cuda, cuda:1 or cpu")
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="the names of some rows (default: all)")
    args = parser.parse_args(arguments)
    started = time.perf_counter()
    device = find_device(args.device)
    checks = list_checks(device)
    if unknown := set(args.only or ()) - set(checks):
        parser.error(f"there is no check {unknown.pop()}. Choose from: {', '.join(checks)}.")
    if reason := dispatch.why_no_kernels(device):
        print(f"error: {reason}, so every kernel would fall back to plain torch.", file=sys.stderr)
        return 1

    print(f"Checking {describe(device)}. Kernels are compiled on first use.")
    if device.type not in ("cpu", "cuda"):
        print("This kind of device has no kernels, so it runs their definitions.")
    sides = ("Numba, ms", "Plain, ms") if device.type == "cpu" else ("Device, ms", "CPU, ms")
    print(f"{'':<33} {sides[0]:>12} {sides[1]:>12} {'Times as fast':>14}")
    failed = [name for name in args.only or checks if not passes(name, checks[name])]
    verdict = f"FAILED: {', '.join(failed)}" if failed else "All checks passed"
    print(f"{verdict}, in {time.perf_counter() - started:.0f} s.")
    return int(bool(failed))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="lightning")
    sys.exit(main(sys.argv[1:]))
