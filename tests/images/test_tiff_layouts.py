"""TIFF and raw files, as tifffile writes them."""

import io
import sys

import helpers
import numpy as np
import pytest
import rawpy
import tifffile
from crafted import SWAPPED, tiff_of
from PIL import Image, TiffImagePlugin
from shown import (
  ALPHA,
  DEEP,
  FROM_ADOBE,
  FROM_SWAPPED,
  GRAY,
  RED,
  RGB,
  RGBA,
  blended,
  check,
  check_colour,
  deep,
  inks,
)

from tfc_inference import Error
from tfc_inference.images import image_files
from tfc_inference.images.tiff import CHECKED


def written(*pages, **options):
  """Each page is its pixels and its own options."""
  output = io.BytesIO()
  with tifffile.TiffWriter(output, **options) as writer:
    for pixels, own in pages:
      writer.write(pixels, metadata=None, **own)
  return output.getvalue()


def tiff(pixels, byteorder="<", bigtiff=False, **options):
  if options.get("planarconfig") == "separate":
    pixels = pixels.transpose(2, 0, 1)
  return written((pixels, options), byteorder=byteorder, bigtiff=bigtiff)


STORAGE = [{}, {"rowsperstrip": 5, "compression": "lzw", "byteorder": ">"},
           {"tile": (16, 16), "byteorder": ">"}, {"tile": (16, 48), "compression": "zlib"},
           {"compression": "packbits", "bigtiff": True}, {"compression": "zstd"},
           {"compression": "lzma"}]


@pytest.mark.parametrize("kind, samples, bits, extras", [
    *sorted(CHECKED), (1, 1, 16, ()), (2, 3, 16, ()), (2, 4, 16, (2,))])
def test_each_common_layout(kind, samples, bits, extras):
  stored = RGBA[..., :samples] >> max(8 - bits, 0)
  expected, options = stored * np.uint8(255 // (2 ** min(bits, 8) - 1)), {}
  if kind == 0:
    expected = 255 - expected
  elif kind == 3:
    colours = RGB.reshape(-1, 3)[::3][:2 ** bits]
    expected = colours[stored[..., 0]]
  elif kind == 5:
    stored, expected = inks(RGB), RGB
  elif kind == 6:
    stored, expected = np.asarray(Image.fromarray(RGB).convert("YCbCr")), RGB
    options = {"subsampling": (1, 1)}
  elif kind == 8:  # Mid-gray and a red, as the CIE's formulas give them for D50.
    stored = np.uint8([[[137, 0, 0], [115, 62, 43]]])
    expected = np.uint8([[[128, 128, 128], [200, 40, 40]]])
  if kind == 3 or bits < 8 or ((samples, extras) == (4, ()) and kind == 2):  # Not for tifffile.
    packed = np.packbits(np.unpackbits(stored[..., None], -1)[..., 8 - bits:].reshape(24, -1), -1)
    tags = {256: 32, 258: bits, 262: kind, 277: samples}
    files = [tiff_of(packed, order, tags | ({320: deep(colours).T.ravel()} if kind == 3 else {}))
             for order in "<>"]
  else:
    stored = deep(stored) if bits == 16 else stored
    files = [tiff(stored[..., 0] if samples == 1 else stored, photometric=kind,
                  planarconfig="contig",
                  extrasamples=extras or None, **options, **storage) for storage in STORAGE]
  for data in files:
    check(data, expected[..., 0] if expected.shape[2] == 1 else expected, *[DEEP] * (bits > 8),
          within=3 * (kind in (6, 8)))


@pytest.mark.parametrize("compression, mode, within", [
    ("group3", "1", 0), ("group4", "1", 0), ("tiff_ccitt", "1", 0), ("jpeg", "RGB", 1)])
def test_compressions_of_pixels(compression, mode, within):
  image = Image.fromarray(RGB).convert(mode)
  data = helpers.encoded(image, "TIFF", compression=compression)
  check(data, tifffile.imread(io.BytesIO(data)) if within else np.asarray(image.convert("L")),
        within=within)
  page = tifffile.TiffFile(io.BytesIO(data)).pages[0]
  place, length = page.tags["StripByteCounts"].valueoffset, page.databytecounts[0]
  with pytest.raises(Error, match="damaged"):
    image_files.decode(data[:place] + (length // 2).to_bytes(2, "little") + data[place + 2:])


@pytest.mark.parametrize("planes", ["contig", "separate"])
@pytest.mark.parametrize("kind, white", [("u1", 255), ("u2", 2 ** 16 - 1), ("u4", 2 ** 32 - 1),
                                         ("f2", 1), ("f4", 1), ("f8", 1)])
def test_samples_of_any_type_and_order(kind, white, planes):
  for model, stored, expected in (("rgb", RGB, RGB), ("minisblack", RGBA[..., 2:], RGBA[..., 2:]),
                                  ("separated", inks(RGBA), RGBA)):
    values = (stored * (white / 255) + .5 * (white > 1)).astype(kind)
    for storage in [*STORAGE[:5], {"byteorder": ">", "bigtiff": True},
                    {"compression": "zlib", "predictor": True, "tile": (16, 16), "byteorder": ">"},
                    {"compression": "lzw", "predictor": True}]:
      data = tiff(values, photometric=model, planarconfig=planes, **storage,
                  extrasamples=None if model == "rgb" else [2])
      check(data, expected, *[DEEP] * (kind != "u1"))


def test_only_declared_transparency_is_alpha():
  for scale, warnings in ((np.uint8(1), []), (np.uint16(257), [DEEP])):
    check(tiff(blended(RGBA, 0) * scale, photometric="rgb", extrasamples=[1]), RGBA, *warnings,
          within=1)
  check(tiff(RGBA, photometric="rgb", extrasamples=[0]), RGB, "channels")
  check(tiff(np.dstack([RGB, GRAY, ALPHA]), photometric="rgb", extrasamples=[0, 2]), RGBA,
        "channels")


def test_odd_but_whole_files():
  check(tiff_of(255 - GRAY, tags={262: 0, 284: 2}), GRAY)
  check(tiff((GRAY - np.int16(128)).astype(np.int8)), GRAY, "-128 is taken for black")
  colours = RGB.reshape(-1, 3)[:256]
  check(tiff_of(GRAY, tags={262: 3, 320: colours.T.ravel()}), colours[GRAY])
  # Four brightnesses and one colour for each square.
  squares = np.dstack([GRAY.reshape(12, 2, 16, 2).swapaxes(1, 2).reshape(12, 16, 4),
                       np.full([12, 16, 2], 128, np.uint8)]).reshape(24, -1)
  check(tiff_of(squares, tags={256: 32, 262: 6, 277: 3, 530: [2, 2]}), np.dstack([GRAY] * 3))


def test_zstandard_needs_no_pillow_that_has_it(monkeypatch):
  monkeypatch.delitem(TiffImagePlugin.COMPRESSION_INFO, tifffile.COMPRESSION.ZSTD)
  check(tiff(RGB, photometric="rgb", compression="zstd", predictor=True, rowsperstrip=5), RGB)


@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_tags_count_whoever_decodes(planes):
  data = tiff(RGB, photometric="rgb", planarconfig=planes, resolution=(204, 98),
              extratags=[(274, "H", 1, 6), (315, "s", 0, "Ada")])
  check(data, np.rot90(RGB, -1), "not square")
  picture, losses = image_files.decode(data, keep_metadata=True)
  assert (picture.metadata.dpi, b"Ada" in picture.metadata.exif, losses) == ((98, 204), True, [])
  check_colour(tiff(RED, photometric="rgb", planarconfig=planes, iccprofile=SWAPPED), FROM_SWAPPED)
  primaries = [(319, "2I", 6, [n for value in (64, 33, 21, 71, 15, 6) for n in (value, 100)])]
  check_colour(tiff(RED, photometric="rgb", planarconfig=planes, extratags=primaries), FROM_ADOBE)


def test_a_preview_is_not_the_picture():
  preview, whole = (RGB[::4, ::4], {"subfiletype": 1}), (RGB, {})
  check(written(preview, whole), RGB)
  check(written((preview[0], {"subfiletype": 1, "subifds": 1}), whole), RGB)
  check(written(whole, preview), RGB)
  check(written(whole, whole), RGB, "first frame")
  check(written(preview), preview[0], "preview")


@pytest.mark.parametrize("data, cause", [
    (tiff_of(RGB, tags={278: 8}), "pixels are missing"),
    (tiff(deep(RGB), photometric="rgb", planarconfig="separate")[:-9], "pixels are missing"),
    (tiff_of(RGBA, tags={262: 5, 332: 2}), "other inks"),
    (tiff_of(deep(RGB), tags={262: 6}), "3 x 16 bits.*cannot be read"),
    (tiff_of(RGB, tags={259: 50002}), "compression 50002 cannot be read")],
                         ids=["strips", "cut", "inks", "depth", "compression"])
def test_a_refusal_has_its_true_cause(data, cause):
  with pytest.raises(Error, match=cause):
    image_files.decode(data)


@pytest.mark.parametrize("pixels", [GRAY, RGB], ids=["L", "RGB"])
def test_twelve_bits_are_unpacked(pixels):
  bits = np.unpackbits(deep(pixels)[..., None].view(np.uint8), -1)[..., :12]
  tags = {256: 32, 258: 12, 262: pixels.ndim - 1, 277: pixels[0, 0].size}
  check(tiff_of(np.packbits(bits).reshape(24, -1), tags=tags), pixels, DEEP)


def test_an_unchecked_layout_is_read_with_a_warning():
  check(tiff(deep(GRAY), compression="png"), GRAY, DEEP, "unchecked")


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
def test_the_lengths_of_strips_may_be_missing(compression, caplog):
  data = tiff(deep(RGB), rowsperstrip=5, compression=compression)
  place = tifffile.TiffFile(io.BytesIO(data)).pages[0].tags["StripByteCounts"].offset
  check(data[:place] + b"\xff\x7f" + data[place + 2:], RGB, DEEP)
  assert not caplog.records


@pytest.mark.parametrize("storage", [{"rowsperstrip": 5}, {"tile": (16, 16)}], ids=str)
@pytest.mark.parametrize("compression", ["lzw", "packbits", "zlib"])
def test_a_segment_that_ends_early_is_refused(compression, storage):
  data = bytearray(tiff(deep(RGB), compression=compression, **storage))
  page = tifffile.TiffFile(io.BytesIO(data)).pages[0]
  place = page.tags["TileByteCounts" if page.is_tiled else "StripByteCounts"].valueoffset
  data[place:place + 2] = (page.databytecounts[0] // 2).to_bytes(2, "little")
  with pytest.raises(Error, match="damaged"):
    image_files.decode(bytes(data))


def test_the_length_of_a_single_strip_may_be_wrong():
  for length in (0, 100, 60000):
    check(tiff_of(deep(RGB), tags={279: length}), RGB, DEEP)


def test_floats_may_be_predicted_as_integers():
  image = Image.fromarray(np.float32(GRAY / 255))
  check(helpers.encoded(image, "TIFF", compression="tiff_lzw", tiffinfo={317: 2}), GRAY, DEEP)


def camera_file(is_dng=True, orientation=1):
  """A thumbnail, and below it the sensor's data."""
  light = (RGB / 255) ** 2.2 * 4095
  sensor = light[..., 1].copy()
  sensor[::2, ::2], sensor[1::2, 1::2] = light[::2, ::2, 0], light[1::2, 1::2, 2]
  tags = [(271, "s", 0, "Maker"), (272, "s", 0, "Model"), (274, "H", 1, orientation)]
  return written(
      (RGB[::4, ::4], {"subfiletype": 1, "subifds": 1,
                       "extratags": tags + [(50706, "B", 4, b"\1\4\0\0")] * is_dng}),
      (sensor.astype(np.uint16), {"photometric": "cfa", "extratags": [
          (33421, "H", 2, (2, 2)), (33422, "B", 4, b"\0\1\1\2"), (50717, "H", 1, 4095)]}))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_raw_file_is_developed_as_libraw_does(orientation):
  data = camera_file(orientation=orientation)
  with rawpy.imread(io.BytesIO(data)) as file:
    expected = file.postprocess(use_camera_wb=True, gamma=(2.4, 12.92))
  assert expected.shape[:2] == ((32, 24) if orientation > 4 else (24, 32))
  check(data, expected, "camera raw data is developed")
  assert b"Maker" in image_files.decode(data, keep_metadata=True)[0].metadata.exif


def test_a_cut_raw_file_does_not_become_its_thumbnail():
  for end in (500, 700, -99):
    with pytest.raises(Error, match="cut short"):
      image_files.decode(camera_file()[:end])


@pytest.mark.parametrize("data", [
    camera_file(), camera_file(is_dng=False), b"II*\0\x10\0\0\0CR\2\0", b"FUJIFILMCCD-RAW 0201",
    b"\0\0\0\x10ftypcrx \0\0\0\1CNCVCanonCR3"], ids=["DNG", "NEF", "CR2", "RAF", "CR3"])
def test_without_the_extra_a_raw_file_is_refused(data, monkeypatch):
  monkeypatch.setitem(sys.modules, "rawpy", None)
  with pytest.raises(Error, match=r"camera raw file.*\.\[formats\]"):
    image_files.decode(data)
