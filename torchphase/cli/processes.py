"""Runs the command on several processes, which `--devices`, `torchrun` or SLURM starts."""

import contextlib
import io
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from importlib.machinery import ModuleSpec

import torch

from torchphase.problem.team import ALONE, Team


@contextlib.contextmanager
def team_for(options: Namespace) -> Iterator[Team]:
    """Start or join the processes, and set `options.device` to this one's. Only the first prints.

    Fabric starts the others as copies of this command, and ends them all if one fails.
    """
    is_launched = "LOCAL_RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if options.devices == 1 and not is_launched:
        yield ALONE
        return
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    devices = int(os.environ.get("LOCAL_WORLD_SIZE", options.devices))
    total = int(os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_NTASKS") or devices)
    kind = torch.device(options.device).type
    if kind not in ("cpu", "cuda") or (kind == "cuda" and torch.cuda.device_count() < devices):
        raise ValueError(
            f"{devices} processes need --device cpu, or --device cuda and as many GPUs on each "
            "machine; lower --devices"
        )
    for name in ("lightning.fabric", "lightning.pytorch"):  # or they greet, even under --quiet
        logging.getLogger(name).setLevel(logging.WARNING)
    strategy = DDPStrategy(process_group_backend="nccl" if kind == "cuda" else "gloo")
    fabric = Fabric(
        accelerator=kind, strategy=strategy, devices=devices, num_nodes=max(1, total // devices)
    )
    with _as_the_command(options.words):
        fabric.launch()
    options.device, team = str(fabric.device), Team.of_all_processes()
    with contextlib.ExitStack() as stack:
        if team.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        yield team
    team.any(False)  # none may leave while another still sends


@contextlib.contextmanager
def _as_the_command(words: list[str]) -> Iterator[None]:
    """Fabric runs `__main__` again, which is the caller's own program if that has called `main`."""
    main, before = sys.modules["__main__"], sys.argv
    specification = getattr(main, "__spec__", None)
    main.__spec__, sys.argv = ModuleSpec("torchphase", None), [before[0], *words]
    try:
        yield
    finally:
        main.__spec__, sys.argv = specification, before
