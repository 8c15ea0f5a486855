"""Images that other tools are known to misread or to refuse."""

import contextlib
import re
import struct
import tracemalloc
import warnings
import zlib

import helpers
import numpy as np
import pytest
from crafted import SRGB, SWAPPED, chunk, png, png_of, tiff_of, with_segment
from PIL import Image, ImageFile, ImageOps, PngImagePlugin

from tfc_inference import Error
from tfc_inference.images import image_files, pictures

RGB = helpers.photo(24, 32)
GRAY = RGB[..., 1]
PHOTO = Image.fromarray(RGB)
JPEG = helpers.encoded(PHOTO, "JPEG")


def named(cases):
  return [pytest.param(*case if isinstance(case, tuple) else (case,), id=name)
          for name, case in cases.items()]


def shown(data):
  picture, losses = image_files.decode(data)
  return picture.to_array(), " | ".join(losses)


def twelve_bits(pixels):
  return np.rint(pixels * (4095 / 255)).astype(np.uint16)


@pytest.mark.parametrize("outlier, shade", [(1.02, 255), (900, 255), (np.inf, 255), (-3, 0),
                                            (np.nan, 0)])
def test_a_float_out_of_range_is_clipped_alone(outlier, shade):
  values, expected = np.float32(GRAY / 255), GRAY.copy()
  values[0, 0], expected[0, 0] = outlier, shade
  pixels, losses = shown(tiff_of(values))
  np.testing.assert_array_equal(pixels, expected)
  assert "clipped" in losses


def test_floats_up_to_255_are_not_all_white():
  pixels, losses = shown(tiff_of(np.float32(GRAY)))
  np.testing.assert_array_equal(pixels, GRAY)
  assert "255 is taken for white" in losses


@pytest.mark.parametrize("expected", [GRAY, RGB, RGB[..., :2], np.dstack([RGB, GRAY])],
                         ids=["L", "RGB", "LA", "RGBA"])
def test_declared_bits_are_honoured(expected):
  channels = np.atleast_3d(expected).shape[2]
  files = [png_of(twelve_bits(expected), sBIT=bytes([12] * channels))]
  if channels % 2:
    files += [tiff_of(twelve_bits(expected), order, {281: 4095}) for order in "<>"]
  for data in files:
    np.testing.assert_array_equal(shown(data)[0], expected)
  stretched = png_of(expected * np.uint16(257), sBIT=bytes([12] * channels))
  np.testing.assert_array_equal(shown(stretched)[0], expected)


@pytest.mark.parametrize("make", [png_of, tiff_of])
@pytest.mark.parametrize("pixels", [GRAY, RGB], ids=["L", "RGB"])
def test_undeclared_bits_are_named(make, pixels):
  assert "only 12 of their 16 bits" in shown(make(twelve_bits(pixels)))[1]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("values", [255 - GRAY, (255 - GRAY) * np.uint16(257),
                                    np.float32(1 - GRAY / 255)], ids=["8", "16", "float"])
def test_white_may_be_zero(values, order):
  np.testing.assert_array_equal(shown(tiff_of(values, order, {262: 0}))[0], GRAY)


def test_32_bits_may_be_unsigned():
  assert shown(tiff_of(np.uint32([[0, 0x80808080, 0xffffffff]])))[0].tolist() == [[0, 128, 255]]


def test_deep_gray_with_alpha_is_gray():
  np.testing.assert_array_equal(shown(png_of(RGB[..., :2] * np.uint16(257)))[0], RGB[..., :2])


def test_code_points_overrule_the_rest_and_come_from_avif_too():
  assert image_files.decode(png_of(RGB, cICP=b"\1\x0d\0\1", gAMA=b"\0\1\0\0"))[0].colour == {}
  avif = helpers.encoded(PHOTO, "AVIF", speed=10)
  assert image_files.decode(avif)[0].colour == {}
  hdr = re.sub(b"(?s)nclx....", b"nclx\0\x09\0\x10", avif)
  assert image_files.decode(hdr)[0].colour == {"cICP": b"\x09\x10\0\1"}


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_applied(orientation):
  exif, tagged = Image.Exif(), PHOTO.copy()
  exif[0x0112] = tagged.getexif()[0x0112] = orientation
  xmp = b'<x tiff:Orientation="%d"/>' % orientation
  for data in (png_of(RGB, eXIf=exif.tobytes()[6:]), tiff_of(RGB, ">", {0x0112: orientation}),
               png_of(RGB, iTXt=b"XML:com.adobe.xmp" + bytes(5) + xmp)):
    np.testing.assert_array_equal(shown(data)[0], ImageOps.exif_transpose(tagged))


@pytest.mark.parametrize("kind", ["PNG", "GIF"])
def test_a_palette_keeps_its_order(kind):
  image = Image.fromarray(np.uint8([[0, 1, 2, 3]]))
  image.putpalette([9, 8, 7, 200, 0, 0, 1, 2, 3, 50, 60, 70])
  picture, _ = image_files.decode(helpers.encoded(image, kind, transparency=2))
  assert picture.palette.tolist() == [[9, 8, 7, 255], [200, 0, 0, 255], [1, 2, 3, 0],
                                      [50, 60, 70, 255]]
  assert image_files.decode(JPEG)[0].palette is None


def large(profile):
  return struct.pack(">I", 2 ** 21) + profile[4:].ljust(2 ** 21 - 4, b"\0")


@pytest.mark.parametrize("chunks", named({
    "XMP": {"iTXt": b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b" " * 2 ** 21)},
    "text": {"zTXt": b"Comment\0\0" + zlib.compress(b" " * 2 ** 21)},
    "profile": {"iCCP": b"big\0\0" + zlib.compress(large(SRGB))}}))
def test_large_metadata_is_no_fault(chunks):
  pixels, losses = shown(png_of(RGB, **chunks))
  assert (helpers.distance(pixels, RGB), losses) == (0, "")


def test_a_profile_too_large_to_keep_is_applied():
  picture, _ = image_files.decode(png_of(RGB, iCCP=b"big\0\0" + zlib.compress(large(SWAPPED))))
  assert picture.colour == {}
  assert helpers.distance(picture.pixels, RGB[..., [1, 0, 2]]) <= 1


def test_metadata_past_the_limit_is_refused_in_bounded_memory(monkeypatch):
  packed = zlib.compress(bytes(2 ** 25))
  monkeypatch.setattr(pictures, "MAX_METADATA_BYTES", 2 ** 20)
  whole = png_of(RGB)
  many = chunk("zTXt", b"a\0\0" + zlib.compress(bytes(2 ** 16))) * 20
  tracemalloc.start()
  for data in (png_of(RGB, zTXt=b"a\0\0" + packed), png_of(RGB, iCCP=b"a\0\0" + packed),
               whole[:-12] + many + whole[-12:]):
    with pytest.raises(Error, match="metadata is over the limit of 1 MiB"):
      image_files.decode(data)
  peak = tracemalloc.get_traced_memory()[1]
  tracemalloc.stop()
  assert peak < 2 ** 24


CUT_EXIF = b"II*\0\x08\0\0\0\x09\0\x0f\x01\x02\0\xff\0\0\0\xff\xff\0\0"
PROGRESSIVE = helpers.encoded(PHOTO, "JPEG", progressive=True)
RESTARTING = helpers.encoded(PHOTO, "JPEG", restart_marker_blocks=1)


@pytest.mark.parametrize("damaged, whole", named({
    "text CRC": (png_of(RGB, tEXt=b"a\0text").replace(b"text", b"tExt"), png_of(RGB)),
    "text stream": (png_of(RGB, zTXt=b"a\0\0nonsense"), png_of(RGB)),
    "short gamma": (png_of(RGB, gAMA=b"\1"), png_of(RGB)),
    "pixels' CRC": (png_of(RGB)[:-16] + bytes(4) + png_of(RGB)[-12:], png_of(RGB)),
    "no IEND": (png_of(RGB)[:-12], png_of(RGB)),
    "PNG EXIF": (png_of(RGB, eXIf=b"nonsense"), png_of(RGB)),
    "WebP EXIF": (helpers.encoded(PHOTO, "WEBP", lossless=True, exif=b"nonsense"), png_of(RGB)),
    "JPEG EXIF": (with_segment(JPEG, 0xe1, b"Exif\0\0http://"), JPEG),
    "cut EXIF": (with_segment(JPEG, 0xe1, b"Exif\0\0" + CUT_EXIF), JPEG),
    "half a profile": (with_segment(JPEG, 0xe2, b"ICC_PROFILE\0\1\2" + SRGB[:99]), JPEG),
    "no EOI": (JPEG[:-2], JPEG),
    "half an EOI": (JPEG[:-1], JPEG),
    "zeros for EOI": (JPEG[:-2] + bytes(99), JPEG),
    "progressive, no EOI": (PROGRESSIVE[:-2], PROGRESSIVE),
    "restarts, no EOI": (RESTARTING[:-2], RESTARTING)}))
@pytest.mark.filterwarnings("error")
def test_whole_pixels_are_read_with_a_warning(damaged, whole):
  pixels, losses = shown(damaged)
  np.testing.assert_array_equal(pixels, shown(whole)[0])
  assert re.search("damaged|whole", losses)


@pytest.mark.parametrize("data", [JPEG, PROGRESSIVE, RESTARTING], ids=["one", "scans", "restarts"])
def test_no_cut_in_a_jpeg_changes_its_pixels_unnoticed(data):
  whole = shown(data)[0]
  for end in range(data.index(b"\xff\xda"), len(data)):
    with contextlib.suppress(Error):
      assert helpers.distance(shown(data[:end])[0], whole) == 0, end
  with pytest.raises(Error, match="damaged"):
    image_files.decode(data[:-40] + bytes(400))


@pytest.mark.parametrize("data", named({
    "too few rows": png(2, 3, 8, 0, [b"ab", b"cd"]),
    **{kind: helpers.encoded(PHOTO, kind)[:-60]
       for kind in ("PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP")}}))
def test_missing_pixels_are_refused_whatever_the_program_allows(data, monkeypatch):
  monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
  with pytest.raises(Error, match="damaged"):
    image_files.decode(data)


@pytest.mark.parametrize("kind, options", [
    ("PNG", {}), ("JPEG", {}), ("WEBP", {}), ("BMP", {}), ("TIFF", {}), ("GIF", {"disposal": 2}),
    ("TIFF", {"compression": "tiff_lzw"})])
@pytest.mark.filterwarnings("error")
def test_pillows_settings_are_neither_changed_nor_obeyed(kind, options, monkeypatch):
  def settings():
    return (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES, PngImagePlugin.MAX_TEXT_CHUNK,
            id(warnings.filters), list(warnings.filters))

  data, seen, load = helpers.encoded(PHOTO, kind, **options), [], Image.Image.load
  image_files.decode(data)
  monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
  monkeypatch.setattr(Image.Image, "load", lambda image: seen.append(settings()) or load(image))
  before = settings()
  assert image_files.decode(data)[0].size == (24, 32)
  assert seen and all(during == before for during in [*seen, settings()])
