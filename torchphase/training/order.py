"""The order of training items, which follows from the steps taken and so survives a resumption."""

import math
import os
from collections.abc import Iterator

import lightning
import torch
from torch.utils.data import Sampler

from torchphase._tensors import derived_seed, make_generator


def global_seed() -> str | None:
    """That of `seed_everything`, which all the processes share."""
    return os.environ.get("PL_GLOBAL_SEED")


class Order(Sampler[int]):
    """Epoch k gives the numbers from k·length to (k + 1)·length, shuffled if there is a seed."""

    def __init__(
        self, data: lightning.LightningDataModule, length: int, batch_size: int, seed: int | None
    ) -> None:
        self._data, self._length, self._batch_size, self._seed = data, length, batch_size, seed
        self._passes = 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[int]:
        trainer, epoch, done = self._data.trainer, self._passes, 0
        self._passes += 1
        if trainer is not None:
            size = self._batch_size * trainer.world_size
            batches = trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]
            epoch, done = divmod(batches, math.ceil(self._length / size))
            done *= size
        order = torch.arange(self._length)
        if self._seed is not None:
            generator = make_generator(derived_seed(self._seed, global_seed(), epoch), "order")
            order = torch.randperm(self._length, generator=generator)
        yield from (order.roll(-done) + epoch * self._length).tolist()
