import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# The problems are tiny, and the test processes already fill the cores.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture
def outside_data():
    """Finds a file of the public data sets, which cannot be shipped, or skips the test."""
    folder = Path(os.environ.get("TORCHPHASE_DATA", "data")).absolute()

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in the folder that TORCHPHASE_DATA names")
        return folder / name

    return find


@pytest.fixture
def small_long_scans(monkeypatch):
    """Many frames make a long scan however small they are, and its parts are as small as can be."""
    from torchphase.refinement import subsets

    for name in ("LARGE_ENTRIES", "PART_ENTRIES"):
        monkeypatch.setattr(subsets, name, 0)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


def pytest_collection_finish():
    # Or every full collection would walk through all that torch and Lightning have imported.
    gc.freeze()
    gc.set_threshold(20_000)
