import io
import struct

import helpers
import numpy as np
import pytest
from crafted import SRGB, SWAPPED, png
from PIL import Image, PngImagePlugin

from tfc_inference import Error, errors
from tfc_inference.images import image_files

PHOTO = Image.fromarray(helpers.photo(24, 32))


@pytest.mark.parametrize("kind, mode, options, channels", [
    ("PNG", "P", {}, 3), ("PNG", "1", {}, 1), ("PNG", "LA", {}, 2), ("PNG", "RGBA", {}, 4),
    ("JPEG", "RGB", {"progressive": True, "quality": 100, "subsampling": 0}, 3),
    ("JPEG", "L", {"quality": 100}, 1), ("JPEG", "CMYK", {"quality": 100}, 3),
    ("WEBP", "RGB", {"lossless": True}, 3), ("TIFF", "CMYK", {}, 3), ("BMP", "P", {}, 3),
    ("PPM", "RGB", {}, 3), ("GIF", "P", {}, 3)])
def test_formats_and_modes_are_read_as_shown(kind, mode, options, channels):
  image = PHOTO.convert(mode)
  picture, losses = image_files.decode(helpers.encoded(image, kind, **options))
  assert (picture.pixels.shape, losses) == ((24, 32, channels), [])
  assert helpers.distance(picture.rgb, np.asarray(image.convert("RGB"))) <= 4 * (kind == "JPEG")


WORDS = struct.pack(">3H", 0, 0x8080, 0xffff)


@pytest.mark.parametrize("data", [
    png(3, 1, 16, 0, [WORDS]), png(1, 1, 16, 2, [WORDS]), b"P5 3 1 65535\n" + WORDS,
    b"P6 1 1 65535\n" + WORDS, b"P5 3 1 1023\n" + struct.pack(">3H", 0, 514, 1023),
    helpers.encoded(Image.fromarray(np.uint16([[0, 0x8080, 0xffff]])), "TIFF"),
    helpers.encoded(Image.fromarray(np.float32([[0, .502, 1]])), "TIFF")])
def test_deep_images_are_scaled_with_a_warning(data):
  picture, losses = image_files.decode(data)
  assert picture.pixels.ravel().tolist() == [0, 128, 255]
  assert losses == ["the depth is reduced to 8 bits"]


@pytest.mark.parametrize("data", [
    png(2, 1, 4, 0, [b"\x5a"], tRNS=b"\0\x05"),
    png(2, 1, 16, 0, [b"\x12\x34\x12\x35"], tRNS=b"\x12\x34"),
    png(2, 1, 16, 2, [WORDS + b"\0\1" + WORDS[2:]], tRNS=WORDS),
    png(2, 1, 8, 3, [b"\0\1"], PLTE=bytes(range(6)), tRNS=b"\0")])
def test_a_transparent_colour_becomes_alpha(data):
  assert image_files.decode(data)[0].alpha.tolist() == [[0, 255]]


@pytest.mark.parametrize("kind", ["PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation, turns", [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_exif_orientation_is_applied_once(kind, orientation, turns):
  exif = Image.Exif()
  exif[0x0112] = orientation
  picture, _ = image_files.decode(helpers.encoded(PHOTO, kind, exif=exif, lossless=True))
  np.testing.assert_array_equal(picture.pixels, np.rot90(np.asarray(PHOTO), turns))


def test_further_frames_get_a_warning(tmp_path, monkeypatch):
  path, lines = str(tmp_path / "é a.WEBP"), []
  monkeypatch.setattr(errors.log, "warning", lambda text, *values: lines.append(text % values))
  PHOTO.save(path, save_all=True, append_images=[PHOTO.rotate(180)])
  image_files.read(path)
  assert lines == [f"{path}: only the first frame is kept"]


def test_the_colour_space_reaches_the_decoded_file():
  linear = PngImagePlugin.PngInfo()
  linear.add(b"gAMA", struct.pack(">I", 100000))
  for saved, expected in (({"icc_profile": SWAPPED}, {"icc_profile": SWAPPED}),
                          ({"icc_profile": SRGB}, {}), ({"pnginfo": linear}, {"gamma": 1.})):
    picture, _ = image_files.decode(helpers.encoded(PHOTO, "PNG", **saved))
    assert Image.open(io.BytesIO(image_files.encode_png(picture))).info == expected


def test_a_broken_profile_is_dropped_with_a_warning():
  picture, losses = image_files.decode(helpers.encoded(PHOTO, "JPEG", icc_profile=b"nonsense"))
  assert (picture.colour, len(losses)) == ({}, 1)


@pytest.mark.parametrize("data, cause", [
    (b"", "not an image"), (helpers.encoded(PHOTO, "PNG")[:-200], "damaged"),
    (helpers.encoded(PHOTO, "JPEG")[:-100], "damaged"),
    (png(20000, 13000, 8, 2, []), "256 megapixels")])
def test_bad_files_name_the_cause(data, cause):
  with pytest.raises(Error, match=cause):
    image_files.decode(data)
