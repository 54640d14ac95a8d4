"""What the data modules hand to the model."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from torchphase.io.folders import result_names
from torchphase.io.problems import StoredProblem


@dataclasses.dataclass
class Item:
    """The content of one file: signals to measure, or measurements, or why there are none.

    Attributes:
        shares_operator: the model's operator is used, not one from the file.
        skipped: its result exists already, or it only keeps a spare process in step.
    """

    name: str
    signals: Tensor | None = None
    problem: StoredProblem | None = None
    shares_operator: bool = False
    failure: str | None = None
    skipped: bool = False

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Item":
        """The item on a device; Lightning calls this."""
        signals = None if self.signals is None else self.signals.to(device)
        problem = None if self.problem is None else self.problem.to(device)
        return dataclasses.replace(self, signals=signals, problem=problem)


class FileItems(Dataset[Item]):
    """One item per file, read when it is asked for. A bad file becomes a failure, not an error.

    Lightning needs an item for each of the `processes`, so spare ones get an item to skip.
    """

    def __init__(
        self, files: Sequence[Path], read: Callable[[str, Path], Item], processes: int = 1
    ) -> None:
        self.files, self.names, self._read = files, result_names(files), read
        self._processes = processes

    def __len__(self) -> int:
        return max(len(self.files), self._processes)

    def __getitem__(self, index: int) -> Item:
        if len(self.files) <= index < len(self):
            return Item("", skipped=True)
        try:
            return self._read(self.names[index], self.files[index])
        except (ValueError, OSError) as error:
            return Item(self.names[index], failure=str(error))


def item_loader(
    items: Dataset[Item], workers: int, order: Sampler[int] | None = None
) -> DataLoader[Item]:
    """A loader for items that are batches already."""
    only = operator.itemgetter(0)
    return DataLoader(items, batch_size=1, sampler=order, num_workers=workers, collate_fn=only)
