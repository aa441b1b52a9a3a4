"""doa-torch compare: finished runs side by side."""

from argparse import Namespace

from doa_torch.cli.scores import print_caveat, print_table
from doa_torch.io.output_gate import PAGE, TABLE, require_output
from doa_torch.report.compare_page import differences_table
from doa_torch.runs.compare import compare_runs


def run(args: Namespace) -> int:
    require_output("--out", args.out, (), (*PAGE, *TABLE))
    paired, records = compare_runs(args.runs, args.out)
    if len(paired):
        print(f"Each run less {paired.reference[0]}, as the mean over the subjects that they share.")
        print_table(differences_table(paired))
    print_caveat(records)
    print(f"{'Table' if args.out.suffix.lower() in TABLE else 'Report'}: {args.out}")
    return 0
