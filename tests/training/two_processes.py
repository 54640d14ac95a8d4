"""Run by test_lightning.py: trains and predicts with DDP on loopback, and records each rank."""

import os

import lightning
import torch

import torchphase as tp
from torchphase.training import ImageData, MeasurementData, PhaseRetrievalModule, ResultWriter


class RecordingWriter(ResultWriter):
    def write_on_batch_end(self, trainer, module, prediction, indices, batch, *rest):
        written.append(batch.name)
        super().write_on_batch_end(trainer, module, prediction, indices, batch, *rest)


def make_trainer(**options):
    return lightning.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", enable_progress_bar=False, **options
    )


if __name__ == "__main__":
    states, written = [], []
    for trainable in (True, False):
        # Each process draws its own masks, so agreement shows that they were broadcast.
        seed = int(os.environ.get("LOCAL_RANK", 0))
        op = tp.CodedDiffraction.random((12, 12), 6, seed=seed, trainable=trainable)
        solver = tp.TruncatedWirtingerFlow(
            iterations=2, learnable=True, prior=tp.ConvolutionalPrior(4, 2)
        )
        module = PhaseRetrievalModule(solver, op, tp.PoissonNoise(100))
        make_trainer(max_epochs=1).fit(
            module, ImageData(batch_size=2, crops_per_epoch=12, validation_crops=4)
        )
        states.append(module.state_dict())
    trainer = make_trainer(callbacks=[RecordingWriter()], logger=False)
    trainer.predict(PhaseRetrievalModule(), MeasurementData("problems"), return_predictions=False)
    trainer = make_trainer(callbacks=[ResultWriter("alone", resume=True)], logger=False)
    one_file = MeasurementData("problems/scan0.npz")
    trainer.predict(PhaseRetrievalModule(), one_file, return_predictions=False)
    assert trainer.callbacks[0].failures == 0
    torch.save({"states": states, "written": written}, f"rank{trainer.global_rank}.pt")
    # Gloo's threads can abort a process that exits while its group is alive.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
