"""What goes through Pillow looks the same. Lossless files show that exactly."""

import io
import struct

import helpers
import numpy as np
import pytest
from crafted import png_of
from PIL import ExifTags, Image, ImageOps
from shown import RGB, check_colour

import tfc_inference
from tfc_inference import Error, api, options
from tfc_inference.images import hdr, pictures

Tag = ExifTags.Base
PHOTO = Image.fromarray(RGB)
WORDS = np.random.default_rng(0).integers(0, 2 ** 16, [24, 32], np.uint16)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
  Image.init()
  for table in ("ID", "OPEN", "SAVE", "SAVE_ALL", "DECODERS", "EXTENSION", "MIME"):
    monkeypatch.setattr(Image, table, getattr(Image, table).copy())
  tfc_inference.register_pillow()


def opened(data):
  return Image.open(io.BytesIO(data))


def again(image, **given):
  return opened(helpers.encoded(image, "TFCI", **{"lossless": True, "preset": "fast", **given}))


def turned(kind):
  exif = Image.Exif()
  exif.update({Tag.Orientation: 6, Tag.Artist: "Ada"})
  return opened(helpers.encoded(PHOTO, kind, exif=exif, xmp=b"<a/>", dpi=(300, 300)))


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("change", [lambda image: image, ImageOps.exif_transpose],
                         ids=["as opened", "upright"])
def test_a_turned_photo_is_turned_once(kind, change):
  result = again(change(turned(kind)))
  np.testing.assert_array_equal(result, ImageOps.exif_transpose(turned(kind)))
  assert (result.size, result.getexif().get(Tag.Orientation, 1)) == ((24, 32), 1)


@pytest.mark.parametrize("kind", ["JPEG", "TIFF"])
def test_metadata_is_kept_unless_it_is_stripped(kind):
  result = again(turned(kind))
  assert (result.getexif()[Tag.Artist], result.info["dpi"]) == ("Ada", (300, 300))
  bare, without_exif = again(turned(kind), keep_metadata=False), again(turned(kind), exif=b"")
  assert bare.info == {} and "exif" not in without_exif.info
  assert bare.size == without_exif.size == (24, 32)


def test_given_metadata_replaces_the_images_own():
  assert again(turned("JPEG")).info["xmp"] == b"<a/>"
  exif = Image.Exif()
  exif[Tag.Artist] = "Bob"
  result = again(turned("JPEG"), exif=exif, xmp=b"<b/>")
  assert (result.getexif()[Tag.Artist], result.info["xmp"]) == ("Bob", b"<b/>")


def test_gamma_and_text_are_kept():
  result = again(opened(png_of(np.full([8, 8, 3], 55, np.uint8), gAMA=struct.pack(">I", 100000),
                               tEXt=b"Author\0Ada")))
  assert result.info["gamma"] == 1 and b"Ada" in result.info["xmp"]
  check_colour(helpers.encoded(result, "PNG"), (128, 128, 128))


@pytest.mark.parametrize("order", "<>")
def test_16_bits_are_exact(order):
  result = again(Image.fromarray(WORDS.astype(order + "u2")))
  assert result.mode == "I;16"
  np.testing.assert_array_equal(result, WORDS)


def test_16_bits_with_a_transparent_value_open_in_8_with_alpha():
  image = opened(png_of(np.uint16([[257, 514]]), tRNS=b"\1\1"))
  assert np.asarray(again(image)).tolist() == [[[1, 0], [2, 255]]]


def test_hdr_opens_tone_mapped(default):
  picture = pictures.Picture(np.full([8, 8, 3], 148, np.uint8), {"cICP": bytes([9, hdr.PQ, 0, 1])})
  image = opened(api.encode(default, picture, options.Options(lossless=True, preset="fast")))
  assert image.info == {} and np.min(image) > 235  # 148 is white in PQ.


@pytest.mark.parametrize("image, given", [
    (PHOTO, {"save_all": True, "append_images": [PHOTO]}),
    (opened(helpers.encoded(PHOTO, "TIFF", save_all=True, append_images=[PHOTO])),
     {"save_all": True}),
    (PHOTO.convert("CMYK"), {}), (Image.fromarray(np.float32(WORDS / 65535)), {})],
                         ids=["appended", "pages", "CMYK", "floats"])
def test_a_loss_is_refused_unless_it_is_allowed(image, given):
  with pytest.raises(Error, match="allow_loss=True"):
    again(image, **given)
  assert again(image, allow_loss=True, **given).size == (32, 24)


def test_narrow_data_is_refused_without_lossless():
  with pytest.raises(Error, match="narrow"):
    again(Image.fromarray(WORDS // 64), lossless=False)


def test_save_all_takes_a_single_frame():
  np.testing.assert_array_equal(again(PHOTO, save_all=True), RGB)
