"""doa-torch predict: a model on one recording."""

from argparse import Namespace

from doa_torch.cli.arguments import model_from, recording_from, require_output
from doa_torch.monitor.readings import rounded, summary
from doa_torch.storage import write_csv


def run(args: Namespace) -> int:
    require_output("--out", args.out, [args.recording])
    require_output("--report", args.report, [args.recording, args.out])
    model, recording = model_from(args), recording_from(args, args.recording)
    table = model.predict(recording, alarm_threshold=args.alarm_threshold, alarm_hold_s=args.alarm_hold_s)
    write_csv(args.out, rounded(table))
    print(f"Wrote {len(table)} rows to {args.out}.", *summary(table), sep="\n")
    if args.report:
        from doa_torch.report.recording_page import write_recording_page  # matplotlib is slow to load

        write_recording_page(args.report, recording, table, model)
        print(f"Report: {args.report}")
    print("Research software, not a medical device.")
    return 0
