"""One of the two processes of `test_processes.py`: python shared_scan.py RANK STORE."""

import os
import sys
import warnings

import h5py
import pytest
import torch
from torch import distributed

import torchphase as tp

rank = int(sys.argv[1])
distributed.init_process_group("gloo", sys.argv[2], rank=rank, world_size=2)
warnings.simplefilter("ignore", tp.ReconstructionWarning)
problem = tp.io.load_problem("scan.h5", lazy=True)

# Descent is the same arithmetic, whoever holds the frames.
directions = tp.led_directions(5, pitch=4e-3, height=0.07)
lens = {"wavelength": 5e-7, "pixel_size": 2e-6, "numerical_aperture": 0.1}
array = tp.FourierPtychography((16, 16), directions, **lens)
array.block_entries = 5 * 16 * 16
phase = torch.rand(array.signal_shape, generator=torch.manual_seed(0))
y, flat = array.measure(torch.exp(1j * phase)), torch.ones(array.signal_shape)
watched = {"refine": "gains", "callback": lambda now: rank == 0 and now.operator is None}
for options in ({}, {"prior": tp.TotalVariation(0.01)}, watched):
    shared, alone = (
        tp.reconstruct(y, array, x0=flat, max_iterations=8, distributed=own, **options)
        for own in (True, False)
    )
    assert tp.relative_error(shared.x, alone.x, 2) < 1e-3, options
    assert abs(shared.residual / alone.residual - 1) < 1e-2
torch.testing.assert_close(shared.operator.gains, alone.operator.gains, rtol=1e-3, atol=0)
# So are the epochs of an LED array, which its search precedes.
moved = tp.FourierPtychography((16, 16), directions * 1.01, defocus=1e-5, **lens)
moved.block_entries = array.block_entries
shared, alone = (
    tp.reconstruct(
        y,
        moved,
        refine=["pupil", "directions", "gains"],
        distributed=own,
        callback=lambda now: now.iteration == 62,
    )
    for own in (True, False)
)
assert "passes" in shared.stages and tp.relative_error(shared.x, alone.x, 2) < 1e-2
with pytest.raises(ValueError, match="cannot be shared"):
    tp.reconstruct(y, array, tp.Kaczmarz(), distributed=True)

# Each reads its own half, and one's wish to stop ends the run of both.
seen, read = set(), h5py.Dataset.__getitem__
h5py.Dataset.__getitem__ = lambda own, rows: seen.update(range(576)[rows]) or read(own, rows)
result = problem.reconstruct(distributed=True, callback=lambda at: rank and at.iteration == 3)
assert result.status == "interrupted" and int(result.iterations) == 3
assert seen == set(range(288 * rank, 288 * (rank + 1)))


def save_or_die(progress):
    if rank == 0:
        tp.io.save_result("saved.npz", progress.result, overwrite=True)
    elif progress.iteration == 5:
        os._exit(9)


problem.reconstruct(distributed=True, callback=save_or_die, refine="positions")
