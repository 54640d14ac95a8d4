"""Stored measurements, with or without a truth."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchphase._arguments import fraction, whole_number
from torchphase.io.folders import measurement_files
from torchphase.io.loading.fields import read_shared
from torchphase.io.loading.problem import load_problem
from torchphase.io.problems import StoredProblem
from torchphase.operators.base import Operator
from torchphase.training.items import FileItems, Item, item_loader
from torchphase.training.order import Order


def _read(
    fallback: Operator | None, replaces: bool, options: dict[str, Any], name: str, file: Path
) -> Item:
    problem = load_problem(file, operator=fallback, **options)
    if replaces and fallback is not None:
        theirs, ours = (
            (operator.signal_shape, operator.measurement_shape)
            for operator in (problem.operator, fallback)
        )
        if theirs != ours:
            raise ValueError(
                f"the operator in {file} maps {theirs[0]} to {theirs[1]}, but the model's maps "
                f"{ours[0]} to {ours[1]}; use_model_operator needs the same shapes"
            )
        problem = dataclasses.replace(problem, operator=fallback)
    return Item(name, problem=problem, shares_operator=problem.operator is fallback)


def _sample_count(problem: StoredProblem) -> int:
    return problem.y.numel() // math.prod(problem.operator.measurement_shape)


def _samples(problem: StoredProblem, rows: slice) -> StoredProblem:
    operator = problem.operator
    batch = problem.y.shape[: -len(operator.measurement_shape)]

    def take(tensor: Tensor | None, shape: tuple[int, ...]) -> Any:
        return None if tensor is None else tensor.expand(*batch, *shape).reshape(-1, *shape)[rows]

    if operator.batched_samples is not None:
        samples = torch.arange(operator.batched_samples).expand(batch).flatten()
        operator = operator.for_samples(samples[rows])
    return dataclasses.replace(
        problem,
        operator=operator,
        y=take(problem.y, operator.measurement_shape),
        valid=take(problem.valid, operator.measurement_shape),
        truth=take(problem.truth, operator.signal_shape),
    )


class _Batches(Dataset[Item]):
    """Runs of samples. A run never spans two files, as each may have its own operator."""

    def __init__(
        self, runs: Sequence[tuple[Path, slice]], read: Callable[[str, Path], Item]
    ) -> None:
        self._runs, self._read = runs, read
        self._latest: Item | None = None

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: int) -> Item:
        file, rows = self._runs[index % len(self)]
        if self._latest is None or self._latest.name != str(file):
            self._latest = self._read(str(file), file)
        assert self._latest.problem is not None
        return dataclasses.replace(self._latest, problem=_samples(self._latest.problem, rows))


class MeasurementData(lightning.LightningDataModule):
    """Problem files. Those without an operator use the model's, and those without a truth train
    with `loss="held_out"`, or on the residual. Predicting holds one file at a time.

    Args:
        path: a file, a folder or a glob.
        batch_size: the most samples of one file in a training or scoring batch.
        validation_fraction: the share of the batches held out; a single one serves both purposes.
        options: keyword arguments of `load_problem`, such as `masks`, `dark` or `centered`.
        num_workers: loading processes.
        use_model_operator: ignore the files' own operators, so that the model's can be learned.
    """

    def __init__(
        self,
        path: str | Path,
        batch_size: int = 16,
        validation_fraction: float = 0.1,
        options: dict[str, Any] | None = None,
        num_workers: int = 0,
        use_model_operator: bool = False,
    ) -> None:
        super().__init__()
        self.path, self.options = path, options or {}
        self.batch_size = whole_number(batch_size, "batch_size")
        self.validation_fraction = fraction(validation_fraction, "validation_fraction")
        self.num_workers = whole_number(num_workers, "num_workers", minimum=0)
        self.use_model_operator = use_model_operator

    def _reader(self) -> Callable[[str, Path], Item]:
        operator = getattr(getattr(self.trainer, "lightning_module", None), "operator", None)
        if self.use_model_operator and operator is None:
            raise ValueError("use_model_operator needs a model with an operator")
        # Reading needs only its shapes, and loading processes cannot share a GPU's tensors.
        fallback = None if operator is None else copy.deepcopy(operator).cpu()
        return functools.partial(_read, fallback, self.use_model_operator, self._shared)

    @functools.cached_property
    def _shared(self) -> dict[str, Any]:
        return read_shared(self.options)

    def _files(self) -> list[Path]:
        return measurement_files([self.path], beside=self.options.values())

    @functools.cached_property
    def _runs(self) -> list[tuple[Path, slice]]:
        read, runs = self._reader(), []
        for file in self._files():
            problem = read(file.name, file).problem
            assert problem is not None
            starts = range(0, _sample_count(problem), self.batch_size)
            runs += [(file, slice(start, start + self.batch_size)) for start in starts]
        return runs

    def _held_out(self) -> int:
        wanted = math.ceil(self.validation_fraction * len(self._runs))
        return min(len(self._runs) - 1, wanted)

    def _loader(
        self, runs: Sequence[tuple[Path, slice]], shuffle: bool = False
    ) -> DataLoader[Item]:
        order = Order(self, len(runs), 1, seed=0) if shuffle else None
        return item_loader(_Batches(runs, self._reader()), self.num_workers, order)

    def on_before_batch_transfer(self, batch: Item, dataloader_idx: int) -> Item:
        """A problem takes the trainer's precision on the host, since MPS has no double."""
        if batch.problem is None or self.trainer is None:
            return batch
        precision = torch.float64 if str(self.trainer.precision) == "64-true" else torch.float32
        return dataclasses.replace(batch, problem=batch.problem.to("cpu", precision))

    def train_dataloader(self) -> DataLoader[Item]:
        return self._loader(self._runs[self._held_out() :], shuffle=True)

    def val_dataloader(self) -> DataLoader[Item]:
        return self._loader(self._runs[: self._held_out() or None])

    def test_dataloader(self) -> DataLoader[Item]:
        return self._loader(self._runs)

    def predict_dataloader(self) -> DataLoader[Item]:
        items = FileItems(self._files(), self._reader(), getattr(self.trainer, "world_size", 1))
        return item_loader(items, self.num_workers)
