"""Generated pictures with the statistics of photographs."""

import math
from collections.abc import Callable
from typing import Any

import lightning
import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import fft, ndimage
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchphase._arguments import whole_number
from torchphase._tensors import derived_seed
from torchphase.training.order import Order
from torchphase.training.textures import specimen, transmitted

PICTURE_SIDE = 128
_CANVAS = 2 * PICTURE_SIDE  # drawn finer than it is seen, so that edges fall between pixels
_TEXTURES = 4


def dead_leaves(seed: int) -> Tensor:
    """A grey (128, 128) picture in 0–1: shapes of power-law sizes that cover one another.

    Each shape has its own grey, shading and texture, and the whole is blurred as by a lens. After
    Achddou, Gousseau and Ladjal, "Synthetic images as a regularity prior for image restoration
    neural networks".
    """
    random = np.random.default_rng(derived_seed(seed, "dead leaves"))
    labels, centres, radii = _leaves(random)
    count = len(radii)
    rows, columns = np.mgrid[:_CANVAS, :_CANVAS].astype(np.float32)

    # Neighbours in a photograph are alike, so part of a leaf's grey depends on where it lies.
    place = tuple(np.clip(centres, 0, _CANVAS - 1).astype(int).T)
    contrast = random.uniform(0.08, 0.25)
    grey = 0.5 + 0.15 * _texture(random, 2.0)[place] + contrast * random.laplace(0, 0.7, count)
    slopes = random.normal(0, random.uniform(0, 0.1), (2, count)) / (radii + 4)
    picture = grey[labels] + slopes[0, labels] * (rows - centres[labels, 0])
    picture += slopes[1, labels] * (columns - centres[labels, 1])

    textures = np.stack([_texture(random, random.uniform(0.3, 2.0)) for _ in range(_TEXTURES)])
    depth = np.exp(random.normal(math.log(0.025), 1.0, count)).clip(max=0.2)
    kind = random.integers(_TEXTURES, size=count)
    picture += depth[labels] * np.take_along_axis(textures, kind[labels][None], 0)[0]

    striped = (random.random(count) < 0.1) * random.uniform(0, 0.2, count)
    waves = np.exp(random.uniform(-2, 0.2, count) + 2j * np.pi * random.random(count))[labels]
    bend = random.uniform(0, 3) * _texture(random, 2.5)
    picture += striped[labels] * np.sin(waves.real * rows + waves.imag * columns + bend)

    # A warp bends straight edges, and a second blur puts some regions out of focus.
    if random.random() < 0.5:
        warp = [random.uniform(0, 4) * _texture(random, random.uniform(1.6, 2.4)) for _ in "rc"]
        places = [rows + warp[0], columns + warp[1]]
        picture = ndimage.map_coordinates(picture, places, order=1, mode="mirror")
    if random.random() < 0.5:
        share = np.clip(0.3 + _texture(random, 2.5), 0, 1)
        picture += share * (ndimage.gaussian_filter(picture, random.uniform(1, 5)) - picture)
    picture = ndimage.gaussian_filter(picture, 1.5 * random.random() ** 2)
    resampling = Image.Resampling.LANCZOS if random.random() < 0.6 else Image.Resampling.BOX
    seen = Image.fromarray(picture.astype(np.float32)).resize((PICTURE_SIDE,) * 2, resampling)
    return torch.from_numpy(np.array(seen)).clamp(0, 1)


def _leaves(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which leaf is on top at each pixel, and the leaves' centres (count, 2) and radii."""
    smallest = math.exp(random.uniform(math.log(1.5), math.log(20)))
    count = int(min(2500, 12 + random.uniform(0.02, 0.15) * (_CANVAS / smallest) ** 2))
    radii = np.minimum(smallest / np.sqrt(1 - random.random(count)), _CANVAS / 2)  # density r⁻³
    large = random.integers(count, size=8)  # sky, walls and other wide calm regions
    radii[large] = random.uniform(0.05, 0.35, 8) * _CANVAS
    centres = random.uniform(-0.05, 1.05, (count, 2)) * _CANVAS
    radii[0], centres[0] = _CANVAS, _CANVAS / 2  # the background
    # Built things share directions, mostly upright.
    common = 0.0 if random.random() < 0.5 else random.uniform(0, np.pi)
    aligned = random.random(count) < random.random()
    quarter_turns = np.pi / 2 * random.integers(2, size=count)
    angles = np.where(aligned, common + quarter_turns, random.uniform(0, 2 * np.pi, count))
    stretches = np.exp(random.exponential(0.45, count).clip(max=2.2))
    outlines = [np.exp(2j * np.pi * (np.arange(k) + 0.5) / k) for k in (3, 4, 4, 5, 32, 32)]
    kinds = random.integers(len(outlines), size=count)
    canvas = Image.new("I", (_CANVAS, _CANVAS))
    pen = ImageDraw.Draw(canvas)
    for leaf in range(1, count):
        outline = outlines[kinds[leaf]]
        outline = outline.real * stretches[leaf] + 1j * outline.imag / stretches[leaf]
        corners = outline * radii[leaf] * np.exp(1j * angles[leaf]) + complex(*centres[leaf, ::-1])
        pen.polygon(corners.view(np.float64).tolist(), fill=leaf)
    return np.array(canvas), centres, radii


def _texture(random: np.random.Generator, exponent: float) -> np.ndarray:
    """A Gaussian field of unit variance with amplitudes ∝ 1/f^exponent and a random grain."""
    rows, columns = fft.fftfreq(_CANVAS)[:, None], fft.rfftfreq(_CANVAS)
    turned = (rows + 1j * columns) * np.exp(2j * np.pi * random.random())
    stretch = math.exp(random.exponential(0.5))
    squared = (turned.real * stretch) ** 2 + turned.imag**2 + _CANVAS**-2.0
    spectrum = random.standard_normal((*squared.shape, 2), np.float32).view(np.complex64)[..., 0]
    field = fft.irfft2(spectrum * squared.astype(np.float32) ** (-exponent / 2))
    return (field - field.mean()) / field.std()


class _Crops(Dataset[Tensor]):
    """Turned and mirrored crops (1, size, size). Each index always gives the same one."""

    def __init__(self, pictures: range, size: int, length: int, seed: int, fields: bool) -> None:
        self._pictures, self._size, self._length, self._seed = pictures, size, length, seed
        self._fields, self._drawn = fields, dict[tuple[Any, int], Any]()

    def __len__(self) -> int:
        return self._length

    def _picture(self, draw: Callable[[int], Any], index: int) -> Any:
        key = draw, self._pictures[index % len(self._pictures)]
        if key not in self._drawn:
            self._drawn[key] = draw(derived_seed(self._seed, key[1]))
        return self._drawn[key]

    def _field(self, index: int, random: np.random.Generator) -> Tensor:
        """Half are of specimens, and half of two pictures of shapes."""
        if is_specimen := random.random() < 0.5:
            maps = self._picture(specimen, index)
        else:
            pair = index, int(random.integers(len(self._pictures)))
            maps = np.stack([self._picture(dead_leaves, own).numpy() for own in pair])
        has_lens = random.random() < (0.9 if is_specimen else 0.15)
        return torch.from_numpy(transmitted(maps, random, has_lens))

    def __getitem__(self, index: int) -> Tensor:
        random = np.random.default_rng(derived_seed(self._seed, "crop", index))
        picture = self._field(index, random) if self._fields else self._picture(dead_leaves, index)
        top, left = random.integers(PICTURE_SIDE - self._size + 1, size=2)
        crop = picture[top : top + self._size, left : left + self._size]
        crop = crop.T if random.random() < 0.5 else crop
        crop = 1 - crop if random.random() < 0.5 else crop
        return crop.rot90(int(random.integers(4)))[None]


class GeneratedPictures(lightning.LightningDataModule):
    """Crops (B, 1, size, size) in 0–1 of pictures that are drawn from a seed; no file is read.

    Args:
        pictures: how many to train on. Validation uses further ones.
        crops_per_epoch: the length of an epoch.
        validation_crops: how many crops to validate on, each of its own picture.
        size: the side of a crop, at most 128.
        batch_size: per process.
        seed: for the pictures and the crops.
        fields: give complex fields, of shapes and of smooth, fibrous and granular specimens.
    """

    def __init__(
        self,
        pictures: int = 2000,
        crops_per_epoch: int = 16000,
        validation_crops: int = 64,
        size: int = 64,
        batch_size: int = 8,
        seed: int = 0,
        fields: bool = False,
    ) -> None:
        super().__init__()
        self.fields = fields
        self.pictures = whole_number(pictures, "pictures")
        self.crops_per_epoch = whole_number(crops_per_epoch, "crops_per_epoch")
        self.validation_crops = whole_number(validation_crops, "validation_crops")
        self.size = whole_number(size, "size")
        if self.size > PICTURE_SIDE:
            raise ValueError(f"size must be at most {PICTURE_SIDE}, a picture's side; got {size}")
        self.batch_size, self.seed = whole_number(batch_size, "batch_size"), seed

    def train_dataloader(self) -> DataLoader[Tensor]:
        crops = _Crops(
            range(self.pictures), self.size, self.crops_per_epoch, self.seed, self.fields
        )
        order = Order(self, len(crops), self.batch_size, seed=None)
        return DataLoader(crops, batch_size=self.batch_size, sampler=order)

    def val_dataloader(self) -> DataLoader[Tensor]:
        unseen = range(self.pictures, self.pictures + self.validation_crops)
        crops = _Crops(unseen, self.size, self.validation_crops, self.seed, self.fields)
        return DataLoader(crops, batch_size=self.batch_size)
