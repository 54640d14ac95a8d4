"""Photographs as true signals."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from torchphase._arguments import as_shape, fraction, positive, whole_number
from torchphase._tensors import derived_seed
from torchphase.io.photographs import list_images, read_image, sample_photograph
from torchphase.training.items import FileItems, Item, item_loader
from torchphase.training.order import Order, global_seed

# Decoded pictures from files up to this size are kept, so that a small training set is read once.
CACHED_PICTURES, CACHED_FILE_BYTES = 512, 2**16


@functools.lru_cache(maxsize=CACHED_PICTURES)
def _cached_picture(file: Path, modified: int) -> Tensor:
    return read_image(file, grey=True)


def _picture(file: Path, size: Sequence[int], cache: bool) -> Tensor:
    """A grey (1, H, W) picture, enlarged if it is smaller than `size`."""
    status = file.stat()
    small = cache and status.st_size <= CACHED_FILE_BYTES
    image = (_cached_picture(file, status.st_mtime_ns) if small else read_image(file, grey=True))[
        None
    ]
    zoom = max(wanted / have for wanted, have in zip(size, image.shape[1:], strict=True))
    if zoom <= 1:
        return image
    return v2.functional.resize(image, [int(have * zoom) + 1 for have in image.shape[1:]])


def _whole(image: Tensor, size: Sequence[int]) -> Tensor:
    """The largest central part with the proportions of `size`, scaled to it."""
    zoom = min(have / wanted for wanted, have in zip(size, image.shape[1:], strict=True))
    part = v2.functional.center_crop(image, [round(wanted * zoom) for wanted in size])
    return v2.functional.resize(part, list(size))


class _Crops(Dataset[Tensor]):
    """`length` transformed pictures. Each index always gives the same one, also past the length."""

    def __init__(
        self,
        files: Sequence[Path],
        data: "ImageData",
        transform: Callable[[Tensor], Tensor],
        length: int,
        seed: int,
    ) -> None:
        self._files, self._transform, self._length, self._seed = files, transform, length, seed
        self._size, self._peak = data.crop_size(), data.peak

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Tensor:
        image = _picture(
            self._files[index % self._length % len(self._files)], self._size, cache=True
        )
        # torchvision draws from the global generator, so a fixed draw borrows it and puts it back.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derived_seed(self._seed, index))
            return self._transform(image)[0] * self._peak


class ImageData(lightning.LightningDataModule):
    """Grey pictures from a folder; the model simulates their measurements.

    Training sees random crops and flips. Validation sees the same crops of held-out files every
    time. Testing and predicting see each whole picture once, cut and scaled to `size`.

    Args:
        folder: pictures of any size. None uses one sample photograph, to try things out.
        test_folder: the pictures for testing and predicting; `folder` by default.
        size: (H, W) or one side; the operator's signal shape by default.
        batch_size: per process.
        peak: the value of white, such as 255.
        validation_fraction: the share of the files held out; a single file serves both purposes.
        crops_per_epoch: the least length of a training epoch; each file is cropped at least once.
        validation_crops: how many crops to validate on.
        transform: replaces the training crops and flips; maps (1, H, W) in 0–1 to (1, *size).
        num_workers: loading processes.
        seed: for the split and the crops.
    """

    def __init__(
        self,
        folder: str | Path | None = None,
        test_folder: str | Path | None = None,
        size: int | Sequence[int] | None = None,
        batch_size: int = 16,
        peak: float = 1.0,
        validation_fraction: float = 0.1,
        crops_per_epoch: int = 256,
        validation_crops: int = 64,
        transform: Callable[[Tensor], Tensor] | None = None,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.folder, self.test_folder = folder, test_folder or folder
        self.size = None if size is None else (as_shape(size, "size") * 2)[:2]
        self.batch_size = whole_number(batch_size, "batch_size")
        self.peak = positive(peak, "peak")
        self.validation_fraction = fraction(validation_fraction, "validation_fraction")
        self.crops_per_epoch = whole_number(crops_per_epoch, "crops_per_epoch")
        self.validation_crops = whole_number(validation_crops, "validation_crops")
        self.transform, self.seed = transform, seed
        self.num_workers = whole_number(num_workers, "num_workers", minimum=0)

    def crop_size(self) -> tuple[int, ...]:
        """The shape of the signals."""
        operator = getattr(getattr(self.trainer, "lightning_module", None), "operator", None)
        size = tuple(self.size or getattr(operator, "signal_shape", None) or ())
        if len(size) != 2:
            raise ValueError("pictures need an operator with a 2-D signal_shape, or a size")
        return size

    def split(self) -> tuple[list[Path], list[Path]]:
        """The training files and the validation files."""
        files = _files(self.folder)
        files.sort(key=lambda file: derived_seed(self.seed, file.name))
        held = min(len(files) - 1, max(1, round(self.validation_fraction * len(files))))
        return (files[held:], files[:held]) if held and self.validation_fraction else (files, files)

    def _loader(self, crops: _Crops, order: Order | None = None) -> DataLoader[Tensor]:
        return DataLoader(
            crops, batch_size=self.batch_size, sampler=order, num_workers=self.num_workers
        )

    def train_dataloader(self) -> DataLoader[Tensor]:
        files = self.split()[0]
        flips = [v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        transform = self.transform or v2.Compose([v2.RandomCrop(self.crop_size()), *flips])
        length, seed = max(self.crops_per_epoch, len(files)), derived_seed(self.seed, global_seed())
        crops = _Crops(files, self, transform, length, seed)
        return self._loader(crops, Order(self, length, self.batch_size, seed))

    def val_dataloader(self) -> DataLoader[Tensor]:
        crop = v2.RandomCrop(self.crop_size())
        return self._loader(_Crops(self.split()[1], self, crop, self.validation_crops, self.seed))

    def test_dataloader(self) -> DataLoader[Tensor]:
        files, whole = _files(self.test_folder), functools.partial(_whole, size=self.crop_size())
        return self._loader(_Crops(files, self, whole, len(files), self.seed))

    def predict_dataloader(self) -> DataLoader[Item]:
        read = functools.partial(_read_item, self.crop_size(), self.peak)
        items = FileItems(_files(self.test_folder), read, getattr(self.trainer, "world_size", 1))
        return item_loader(items, self.num_workers)


def _files(folder: str | Path | None) -> list[Path]:
    return [sample_photograph()] if folder is None else list_images(folder)


def _read_item(size: Sequence[int], peak: float, name: str, file: Path) -> Item:
    return Item(name, signals=_whole(_picture(file, size, cache=False), size)[0] * peak)
