"""Who starts a run's processes under Slurm, and whether there are as many as the trainer asks for."""

import math
import os

from doa_torch.errors import InputError, notify


def srun_tasks() -> int:
    """How many processes Slurm starts for this run. A shell in an allocation, and torchrun, start their own."""
    starts_its_own = (
        os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive") or "TORCHELASTIC_RUN_ID" in os.environ
    )
    return 1 if starts_its_own else int(os.environ.get("SLURM_NTASKS", 1))


def require_all_gpus_visible(n_visible: int) -> None:
    """Lightning gives each task the GPU of its own number, so each must see all of its node's."""
    n_nodes = int(os.environ.get("SLURM_NNODES", 1))
    per_node = math.ceil(srun_tasks() / n_nodes)
    if per_node > 1 and n_visible < per_node:
        raise InputError(
            f"Slurm starts {per_node} tasks on this node, and each sees {n_visible} GPU(s), as under --gpus-per-task. "
            f"In its place, write '#SBATCH --nodes={n_nodes} --ntasks-per-node={per_node} --gpus-per-node={per_node}', "
            f"and set trainer=ddp trainer.devices={per_node} trainer.num_nodes={n_nodes}."
        )


def require_one_task_per_device(devices: int, n_nodes: int) -> None:
    tasks = srun_tasks()
    nodes = int(os.environ.get("SLURM_NNODES", n_nodes))
    per_node = int(os.environ.get("SLURM_NTASKS_PER_NODE", tasks if nodes == 1 else 0))
    if (tasks, nodes, per_node) != (devices * n_nodes, n_nodes, devices):
        instead = ""
        if per_node:
            instead = f", or set trainer=ddp trainer.devices={per_node} trainer.num_nodes={nodes}"
        raise InputError(
            f"Slurm starts {tasks} task(s) on {nodes} node(s), and the trainer needs one for each of {devices} "
            f"device(s) on each of {n_nodes} node(s). In place of --ntasks, write "
            f"'#SBATCH --nodes={n_nodes} --ntasks-per-node={devices}'{instead}."
        )
    # Lightning wants it even where it follows from the rest.
    os.environ["SLURM_NTASKS_PER_NODE"] = str(per_node)
    if "SLURM_STEP_ID" not in os.environ:
        notify(f"This waits for {tasks} processes. In a batch script, put srun before the command.")
