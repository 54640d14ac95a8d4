"""Writes predictions as they are made."""

import logging
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import BasePredictionWriter

from torchphase._arguments import one_of
from torchphase.io.results import RESULT_SUFFIXES, is_pending, save_result
from torchphase.reconstruction.result import Status
from torchphase.training.items import Item

_LOGGER = logging.getLogger(__name__)
_CURE = "go on from there with --output.resume=true or start again with --output.overwrite=true"


class ResultWriter(BasePredictionWriter):
    """Writes one result for each input file, under its name. Use with `return_predictions=False`.

    Args:
        folder: where the results go.
        format: "npz", "mat", "h5", "tif" or "png".
        overwrite: replace existing results.
        resume: keep existing results and skip their inputs, unless they diverged.

    Attributes:
        failures: after the run, how many inputs failed or diverged on all processes together.
    """

    def __init__(
        self,
        folder: str | Path = "results",
        format: str = "npz",
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        super().__init__("batch")
        self.folder, self.overwrite, self.resume = Path(folder), overwrite, resume
        self.format = one_of(format, "format", [suffix[1:] for suffix in RESULT_SUFFIXES])
        self.failures = 0

    def _destination(self, name: str) -> Path:
        return self.folder / f"{name}.{self.format}"

    def _is_pending(self, name: str) -> bool:
        return is_pending(self._destination(name), self.overwrite, self.resume, _CURE)

    def on_predict_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.failures = 0
        items = getattr(trainer.predict_dataloaders, "dataset", None)
        for name, file in zip(
            getattr(items, "names", ()), getattr(items, "files", ()), strict=True
        ):
            if self._destination(name).resolve() == file.resolve():
                raise ValueError(f"the result would replace its input {file}; use another folder")
            self._is_pending(name)
        trainer.strategy.barrier()  # no process may write before all have looked

    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if isinstance(batch, Item) and not batch.skipped:
            batch.skipped = self.resume and not self._is_pending(batch.name)

    def write_on_batch_end(
        self,
        trainer: lightning.Trainer,
        pl_module: Any,
        prediction: Any,
        batch_indices: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int,
    ) -> None:
        name = batch.name if isinstance(batch, Item) else f"{trainer.global_rank}-{batch_idx}"
        if prediction is not None:
            save_result(
                self._destination(name), prediction, overwrite=self.overwrite or self.resume
            )
            self.failures += bool(np.any(prediction.status == Status.DIVERGED))
            for note in prediction.notes:
                _LOGGER.warning("%s: %s", name, note)
        elif not batch.skipped:
            self.failures += 1
            _LOGGER.error("%s failed: %s", name, batch.failure)

    def on_predict_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        count = torch.tensor(self.failures, device=pl_module.device)
        self.failures = int(trainer.strategy.reduce(count, reduce_op="sum"))
