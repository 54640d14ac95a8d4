import numpy as np
import png
import pytest
import tifffile
from PIL import Image, ImageOps

from torchphase.io import list_images, read_image, write_image

pytestmark = pytest.mark.usefixtures("scratch")
COLOUR = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
DEEP = np.random.default_rng(1).integers(0, 65536, (6, 9, 3), dtype=np.uint16)


def assert_reads(path, expected, white):
    planes = expected if expected.ndim == 2 else expected.transpose(2, 0, 1)
    np.testing.assert_allclose(read_image(path).numpy() * white, planes, atol=0.01)


@pytest.mark.parametrize(
    ("mode", "name"), [("RGB", "写真.PNG"), ("RGBA", "a.png"), ("CMYK", "a.tif"), ("RGB", "a.BMP")]
)
def test_colour(mode, name):
    Image.fromarray(COLOUR).convert(mode).save(name)
    assert_reads(name, COLOUR, 255)
    np.testing.assert_allclose(
        read_image(name, grey=True), COLOUR @ [0.299, 0.587, 0.114] / 255, atol=1e-6
    )


def test_palette_and_grey():
    palette = Image.fromarray(COLOUR).quantize(64)
    palette.save("p.png")
    assert_reads("p.png", COLOUR, 255)
    for mode in ("L", "LA"):
        Image.fromarray(COLOUR[..., 0]).convert(mode).save("g.png")
        assert_reads("g.png", COLOUR[..., 0], 255)


def test_sixteen_bits_keep_their_values():
    Image.fromarray(DEEP[..., 0]).save("grey.png")
    tifffile.imwrite("grey.tif", DEEP[..., 0], byteorder=">")
    png.from_array(DEEP.reshape(6, -1), "RGB;16").save("colour.png")
    tifffile.imwrite("colour.tif", DEEP, photometric="rgb")
    for suffix in ("png", "tif"):
        assert_reads(f"grey.{suffix}", DEEP[..., 0], 65535)
        assert_reads(f"colour.{suffix}", DEEP, 65535)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(orientation, name):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(COLOUR).save(name, exif=exif)
    with Image.open(name) as image:
        assert_reads(name, np.asarray(ImageOps.exif_transpose(image)), 255)


def test_a_folder_is_listed_in_natural_order_without_strays(scratch):
    for name in ("b10.PNG", "b2.jpg", ".hidden.png", "Thumbs.db", "notes.txt"):
        (scratch / name).touch()
    assert [file.name for file in list_images(scratch)] == ["b2.jpg", "b10.PNG"]


def test_a_written_photograph_reads_back():
    write_image("a.png", COLOUR.transpose(2, 0, 1) / 255 * 1j)
    assert_reads("a.png", COLOUR, 255)
