"""Runs `checks.py` in a process of its own, since a stand-in device cannot be unregistered."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration


def test_on_an_accelerator():
    can_stand_in = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
    if not (can_stand_in or torch.accelerator.is_available()):
        pytest.skip("the stand-in needs torch 2.9 or later")
    checks = Path(__file__).with_name("checks.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(checks)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=checks.parents[2])
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
