"""doa-torch compare: finished runs side by side."""

from argparse import Namespace

from doa_torch.errors import InputError
from doa_torch.io.output_gate import TABLE, require_output
from doa_torch.runs.comparing.comparison import ENDINGS, compare
from doa_torch.runs.comparing.contests import scored_contests
from doa_torch.runs.comparing.rivals import as_models, folder_names
from doa_torch.runs.comparing.selection import with_tuned
from doa_torch.runs.comparing.statistics import run_differences
from doa_torch.runs.results import Results
from doa_torch.runs.sweep import finished_jobs
from doa_torch.storage import write_csv


def run(args: Namespace) -> int:
    require_output("--out", args.out, (), ENDINGS)
    folders = [job for given in args.runs for job in finished_jobs(given) or [given]]
    runs = list(map(Results.load, folders))
    if len(runs) < 2:
        raise InputError("compare needs at least two runs, or a sweep. Name another.")
    names = folder_names([folder.resolve() for folder in folders])
    if len(set(names)) < len(names):
        raise InputError("A run is named twice. Name different ones.")
    comparison = compare(with_tuned(as_models(runs)))
    print(f"\n{comparison.text(with_caveats=False)}")
    if args.out is None:
        return 0
    if args.out.suffix.lower() in TABLE:  # it has a row for each run, with no pooling of seeds
        contests = scored_contests({name: [run] for name, run in zip(names, runs)})
        write_csv(args.out, run_differences(contests, names[0], comparison.simulated))
        print("That file pairs single runs. For the table above as CSV, see a sweep's comparison.csv.")
    else:
        comparison.write(args.out)
    print(f"Saved: {args.out}")
    return 0
