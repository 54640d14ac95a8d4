"""A clean problem, and writers for the forms in which laboratories save it."""

import h5py
import numpy as np
import pytest
import torch

import torchphase as tp
from tests.cases import photograph

OP = tp.CodedDiffraction.random((12, 15), 5, seed=0)
MASKS = OP.masks.numpy()
X = photograph(12, 15)
COUNTS = (OP.measure(X) / OP.measure(X).max() * 65535).round().numpy().astype(np.uint16)

# For tests whose runs are cut short on purpose.
cut_short = pytest.mark.filterwarnings(
    "ignore:.*The run ended at its limit:torchphase.ReconstructionWarning"
)


def assert_clean(problem, counts=COUNTS):
    assert torch.equal(problem.y.double(), torch.from_numpy(counts.astype(float)))
    assert torch.allclose(problem.operator.masks.cfloat(), OP.masks, atol=1e-6)


def last(stack):
    return np.moveaxis(stack, 0, -1)


def save_mat73(path, **arrays):
    """As MATLAB's save -v7.3 does: a text header, reversed axes and a compound complex type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array
            file[name].attrs["MATLAB_class"] = np.bytes_("single")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
