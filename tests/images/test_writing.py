"""Decoded pictures, in the format that a name asks for."""

import io
import struct
import sys
import tracemalloc

import helpers
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from crafted import SWAPPED
from PIL import Image
from shown import FROM_SWAPPED, RED, RGB, RGBA, check_colour

from tfc_inference import Error
from tfc_inference.images import formats, hdr, image_files, opening, pictures

WORDS = np.random.default_rng(0).integers(0, 2 ** 16, [24, 32, 4], np.uint16)
# From linear sRGB to linear BT.2020, as ITU-R BT.2087 gives it.
TO_2020 = np.array([[.6274, .3293, .0433], [.0691, .9195, .0114], [.0164, .088, .8956]])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("name, read", [
    ("a.png", imagecodecs.png_decode), ("a.tif", lambda data: tifffile.imread(io.BytesIO(data))),
    ("a.jxl", imagecodecs.jpegxl_decode)])
def test_16_bits_are_written_exactly(name, read, channels):
  picture = pictures.Picture(WORDS[..., :channels])
  data, losses = formats.encode(picture, name)
  assert losses == []
  np.testing.assert_array_equal(read(data), picture.to_array())


def test_a_format_of_8_bits_says_that_it_rounds():
  data, losses = formats.encode(pictures.Picture(RGB * np.uint16(257)), "a.webp")
  assert "16 bits" in losses[0]
  np.testing.assert_array_equal(Image.open(io.BytesIO(data)), RGB)


@pytest.mark.parametrize("shape", [(700, 301, 3), (3, 50_000, 4), (1, 1, 1), (300, 500, 2)])
def test_the_bands_of_a_png_file_join(shape):
  pixels = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
  image = Image.open(io.BytesIO(image_files.encode_png(pictures.Picture(pixels))))
  np.testing.assert_array_equal(np.atleast_3d(image), pixels)


def test_png_is_written_without_a_copy_of_the_pixels():
  picture = pictures.Picture(np.zeros([2000, 2000, 3], np.uint8))
  tracemalloc.start()
  try:
    formats.encode(picture, "a.png")
    assert tracemalloc.get_traced_memory()[1] < picture.pixels.nbytes / 3
  finally:
    tracemalloc.stop()


@pytest.mark.parametrize("suffix", [
    "png", "jpg", "webp", "avif", "tif", "gif", "bmp", "jp2", "j2k", "ppm", "tga", "qoi", "jxl",
    "heic", "pcx", "sgi", "dds", "im", "pdf", "dib", "mpo", "pbm"])
@pytest.mark.parametrize("pixels", [RGB, RGBA], ids=["RGB", "RGBA"])
def test_pillows_limit_on_pixels_does_not_apply(suffix, pixels, monkeypatch):
  monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
  data, losses = formats.encode(pictures.Picture(pixels), "a." + suffix)
  assert data and "the size" not in "".join(losses)


@pytest.mark.parametrize("pixels", [RGB, RGBA, RGB[..., :1], RGBA[..., 2:]],
                         ids=["RGB", "RGBA", "L", "LA"])
@pytest.mark.parametrize("name, kind, read", [
    ("a.JXL", "JPEG XL", imagecodecs.jpegxl_decode),
    ("a.heic", "HEIC", lambda data: pillow_heif.open_heif(io.BytesIO(data)))])
def test_jpeg_xl_and_heic_are_written(name, kind, read, pixels):
  data, losses = formats.encode(pictures.Picture(pixels), name)
  assert (opening.kind_of(data), losses) == (kind, [])
  np.testing.assert_array_equal(pictures.Picture(np.atleast_3d(read(data))).rgb,
                                pictures.Picture(pixels).rgb)


@pytest.mark.parametrize("suffix", ["jxl", "heic", "heif", "exr", "psd", "dng", "svg", "hdr"])
def test_an_image_format_that_cannot_be_written_gets_one_line(suffix, monkeypatch):
  for library in ("imagecodecs", "pillow_heif"):
    monkeypatch.setitem(sys.modules, library, None)
  with pytest.raises(Error, match=f"a.{suffix}: .*(cannot be written|pip install)"):
    formats.check_name("a." + suffix)


@pytest.mark.parametrize("name", ["a", "a.out", "a.2024", "a.jxl/b"])
def test_a_name_of_no_image_format_means_png(name):
  assert opening.kind_of(formats.encode(pictures.Picture(RGB), name)[0]) == "PNG"


def as_hdr(srgb, transfer):
  """The BT.2100 signal, from 0 to 1, that shows these colours with white at 203 nits."""
  shades = srgb / 255
  nits = 203 * np.where(shades < .04045, shades / 12.92, ((shades + .055) / 1.055) ** 2.4)
  nits = nits @ TO_2020.T
  if transfer == hdr.PQ:
    power = (nits / 1e4) ** .1593017578125
    return ((.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
  scene = nits / 1e3 * (nits @ [.2627, .678, .0593] / 1e3)[..., None] ** (-1 / 6)
  return np.where(scene <= 1 / 12, np.sqrt(3 * scene),
                  .17883277 * np.log(np.maximum(12 * scene - .28466892, 1e-9)) + .55991073)


@pytest.mark.parametrize("transfer", [hdr.PQ, hdr.HLG])
@pytest.mark.parametrize("name", ["a.jpg", "a.avif", "a.webp", "a.tif", "a.bmp", "a.jxl"])
def test_hdr_is_tone_mapped_where_it_cannot_be_labelled(name, transfer):
  picture = pictures.Picture(np.uint16(np.rint(65535 * as_hdr(RGB, transfer))),
                             {"cICP": bytes([9, transfer, 0, 1])})
  data, losses = formats.encode(picture, name)
  written = image_files.decode(data)[0]
  assert "tone-mapped" in losses[0] and not written.colour
  assert helpers.distance(written.pixels, RGB) <= 4


@pytest.mark.parametrize("name", ["a.png", "a.heic"])
def test_hdr_is_labelled_where_it_can_be(name):
  picture = pictures.Picture(RGB, {"cICP": bytes([9, hdr.PQ, 0, 1])})
  data, losses = formats.encode(picture, name)
  written = image_files.decode(data)[0]
  assert (written.colour, losses) == (picture.colour, [])
  np.testing.assert_array_equal(written.pixels, RGB)


def test_highlights_keep_their_order():
  grays = np.float32(np.arange(256)[:, None].repeat(3, 1))
  shown = hdr.to_srgb(grays, {"cICP": bytes([9, hdr.PQ, 0, 1])})[:, 1]
  assert np.all(np.diff(shown) > 0) and shown[0] == 0 and 254 < shown[-1] <= 255


@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.avif", "a.heic", "a.bmp", "a.jxl"])
def test_other_colour_spaces_look_the_same_in_every_format(name):
  check_colour(formats.encode(pictures.Picture(RED, {"iCCP": SWAPPED}), name)[0], FROM_SWAPPED, 3)
  linear = pictures.Picture(np.full([16, 16, 3], 55, np.uint8), {"gAMA": struct.pack(">I", 100000)})
  check_colour(formats.encode(linear, name)[0], (128, 128, 128))
