"""Time doa_torch and its peers in one run, on the same EEG, and check that they agree."""

import argparse
import os
import platform
import sys
from importlib import import_module
from pathlib import Path

import torch
from measuring import load_eeg

from doa_torch.cli.messages import plain_messages

PARTS = (
    "ops",
    "members",
    "ensembles",
    "bootstrap",
    "measures",
    "orders",
    "soft",
    "device",
    "training",
    "loading",
    "reading",
    "live",
    "page",
    "runs",
    "sweep",
    "comparing",
    "cohort",
    "labels",
    "scale",
    "memory",
    "operations",
    "streaming",
    "processes",
)

parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: ops members)")
parser.add_argument("--data", type=Path, metavar="DIR", help="the NTUH cases (default: simulated EEG)")
parser.add_argument(
    "--device",
    type=torch.device,
    default="cpu",
    help="for device, runs, training, ops, members, measures and soft",
)
parser.add_argument("--hours", type=int, nargs="+", default=[500, 5000], help="of EEG, for scale")
parser.add_argument(
    "--operations", type=int, nargs="+", default=[10, 100], help="how many made-up VitalDB cases"
)
parser.add_argument(
    "--against",
    type=Path,
    metavar="DIR",
    help="a checkout of another release, to time beside this one",
)
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
if args.device.type == "cuda" and not torch.cuda.is_available():
    parser.error("--device cuda needs a CUDA GPU, and torch finds none.")
if args.data is None and os.environ.get("DOA_TORCH_TEST_DATA"):
    args.data = Path(os.environ["DOA_TORCH_TEST_DATA"]) / "ntuh"

with plain_messages() as outcome:
    cases = load_eeg(args.data)
    print(
        f"{'Real EEG (NTUH)' if args.data else 'Simulated EEG; --data gives real EEG'}. torch {torch.__version__}"
    )
    print(f"on {args.device}, {platform.machine()}, {torch.get_num_threads()} threads. Peers run on the CPU.")
    for part in args.parts or PARTS[:2]:
        print(f"\n== {part}", flush=True)
        import_module(part).run(cases, args)
sys.exit(outcome.code)
