"""Run one job. Lightning starts this module once for each device."""

import json
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from doa_torch.cli.building import build_job
from doa_torch.cli.messages import plain_notices
from doa_torch.errors import InputError, notices_to
from doa_torch.runs.listings import Listings
from doa_torch.runs.processes import has_lost_a_peer
from doa_torch.runs.provenance import Invocation
from doa_torch.runs.run import run
from doa_torch.stopping import STOPPED, Stopped, leave_signals_to_submitit, stopping_on_sigterm


def carry_out(
    config: dict[str, Any], folder: Path, invocation: Invocation, listings: Listings | None = None
) -> dict[str, Any] | None:
    search_path = list(sys.path)
    sys.path.append(str(Path.cwd()))  # for a user's own modules
    try:
        return run(build_job(config, folder, invocation, listings or Listings()))
    finally:
        sys.path[:] = search_path


def _end_with_parent() -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGTERM)  # for a last checkpoint
    time.sleep(2)
    os._exit(1)


def main(order: Path) -> None:
    """`order` holds the job. Any process that fails leaves its message beside it, named by the time."""

    def end(status: int, kind: str, message: str = "") -> None:
        with suppress(OSError):  # the parent may be gone
            order.with_name(f"{time.time_ns()}.{kind}").write_text(message, "utf-8")
        os._exit(status)

    leave_signals_to_submitit()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    config, folder, invocation = json.loads(order.read_text("utf-8"))
    rank = os.environ.get("LOCAL_RANK", "0")
    try:
        with stopping_on_sigterm(), plain_notices() if rank == "0" else notices_to(lambda _: None):
            carry_out(config, Path(folder), invocation)
    except Stopped:
        end(STOPPED, "stopped")
    except KeyboardInterrupt:
        os._exit(130)
    except InputError as error:
        end(1, "follows" if has_lost_a_peer(error) else "error", str(error))
    except Exception as error:
        traceback.print_exc()
        end(1, "error", f"Process {rank} failed with {type(error).__name__}: {error}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
