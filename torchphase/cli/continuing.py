"""Keeps the work of a run that is long or interrupted, and goes on from a result."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchphase as tp
from torchphase import io
from torchphase.io.guards import PathLike, RefusedError
from torchphase.io.problems import StoredProblem

# A run saves at this interval, or less often if saving would take over this share of the time.
SAVING_SECONDS, SAVING_SHARE = 60.0, 0.02


class Keeper:
    """A callback that saves the estimate now and then, and stops the run once a signal has come."""

    def __init__(self, save: Callable[[tp.Result], None] | None) -> None:
        self._save, self._due = save, time.monotonic() + SAVING_SECONDS
        self.is_interrupted = False

    def __call__(self, progress: tp.Progress) -> bool:
        started = time.monotonic()
        if self._save is not None and started >= self._due and not self.is_interrupted:
            self._save(progress.result)
            now = time.monotonic()
            self._due = now + max(SAVING_SECONDS, (now - started) / SAVING_SHARE)
        return self.is_interrupted

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Put off Ctrl-C and SIGTERM until the block has ended. A second one does not wait."""

        def hear(*_: Any) -> None:
            if self.is_interrupted:
                raise KeyboardInterrupt
            self.is_interrupted = True

        is_main = threading.current_thread() is threading.main_thread()
        heard = [
            own for own in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(own) and is_main
        ]
        earlier = {own: signal.signal(own, hear) for own in heard}
        try:
            yield
        finally:
            for own, handler in earlier.items():
                signal.signal(own, handler)
        if self.is_interrupted:
            raise KeyboardInterrupt


def continued(
    problem: StoredProblem, path: PathLike, max_bytes: int
) -> tuple[StoredProblem, np.ndarray]:
    """The problem with a result's refined operator, which stays free; and the result's x."""
    stored = io.load_result(path, max_bytes=max_bytes)
    names, operator, notes = tuple(stored.get("refined", ())), problem.operator, problem.notes
    if "operator" in stored:
        operator = io.load_operator(path, max_bytes=max_bytes)
    elif names:
        notes += (f"{path} holds x but not the refined {', '.join(names)}; a .npz result would.",)
    shape = (*problem.y.shape[: -len(operator.measurement_shape)], *operator.signal_shape)
    x = np.asarray(stored["x"])
    if operator.measurement_shape != problem.operator.measurement_shape or x.shape != shape:
        raise RefusedError(
            f"{path} is not a result of this data, whose x has shape {shape} and not {x.shape}, or "
            "whose frames differ. Give --start the same input and options as before; for another "
            "sample use --calibration"
        )
    changes: dict[str, Any] = {"refine": (*problem.refine, *names), "probe_from_data": False}
    return dataclasses.replace(problem, operator=operator, notes=notes, **changes), x
