"""doa-torch export: a trained model as an ONNX file."""

from argparse import Namespace

from doa_torch.cli.arguments import model_from
from doa_torch.cli.messages import printable
from doa_torch.io.output_gate import ONNX, require_output
from doa_torch.models.export import export_onnx
from doa_torch.models.model_file import model_path


def run(args: Namespace) -> int:
    require_output("--out", args.out, [model_path(args.model)], ONNX)
    model = model_from(args)
    shapes = export_onnx(model, args.seconds, args.out, args.streaming)
    print(
        printable(f"Wrote {args.out}, for microvolts at {model.sfreq:g} Hz from {', '.join(model.ch_names)}.")
    )
    for name, shape in shapes.items():
        print(printable(f"  {name}: ({', '.join(map(str, shape))})"))
    print(f"Rows before {model.lead_in_s:g} s are placeholders.")
    if args.streaming:
        print("Start with a state of zeros, and give each new_state to the next chunk.")
    print("It declines no row and raises no alarm. Research software, not a medical device.")
    return 0
