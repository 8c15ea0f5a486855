"""What is refused, what is only reported, and what lossless reading keeps."""

import io
import struct

import helpers
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from crafted import png_of, tiff_of, with_segment
from crafted_formats import jp2, psd
from PIL import Image
from shown import RGB, RGBA

from tfc_inference import Error
from tfc_inference.images import image_files, pictures, source

PHOTO = Image.fromarray(RGB)
JPEG = helpers.encoded(PHOTO, "JPEG")
WORDS = np.random.default_rng(0).integers(0, 2 ** 16, [24, 32, 4], np.uint16)
RAMP = np.arange(96 * 96).reshape(96, 96)


def by_tifffile(pixels, **options):
  tifffile.imwrite(output := io.BytesIO(), pixels, **options)
  return output.getvalue()


def refused(data, cause, **options):
  with pytest.raises(Error, match=f"{cause}.*--allow_loss") as caught:
    image_files.decode(data, allow_loss=False, **options)
  assert "\n" not in str(caught.value)
  picture, losses = image_files.decode(data, **options)
  assert any(cause in loss for loss in losses)
  return picture


@pytest.mark.parametrize("kind", ["TIFF", "GIF", "PNG", "WEBP", "AVIF", "MPO"])
def test_pages_and_frames_are_refused(kind):
  data = helpers.encoded(PHOTO, kind, save_all=True, append_images=[PHOTO.rotate(180)])
  assert helpers.psnr(refused(data, "first frame").rgb, RGB) > 25


@pytest.mark.parametrize("data", [
    png_of(np.uint16(500 + RAMP % 6254)), tiff_of(np.uint16(30000 + RAMP // 9)),
    png_of(np.uint16(np.dstack([RAMP % 4096] * 3))), tiff_of(np.float32(.5 + RAMP / 1e6))],
                         ids=["depth", "thermal", "sensor", "floats"])
def test_deep_data_of_a_narrow_range_is_refused(data):
  assert refused(data, "narrow").pixels.dtype == np.uint8


@pytest.mark.parametrize("pixels", [
    RGB * np.uint16(257) + WORDS[..., :3] % 99, np.uint16(RAMP * 7), np.uint16(RAMP % 2 * 65535),
    np.full([9, 9], 30000, np.uint16)], ids=["photo", "ramp", "mask", "flat"])
def test_ordinary_deep_pictures_are_read(pixels):
  assert image_files.decode(png_of(pixels), allow_loss=False)[1] == [source.REDUCED]


@pytest.mark.parametrize("marks, trailer, loss", [
    (b'GCamera:MotionPhoto="1"', b"\0\0\0\x18ftypmp42" + bytes(range(99)), source.VIDEO),
    (b'hdrgm:Version="1.0"', JPEG, source.GAIN_MAP),
    (b'Item:Semantic="Depth"', JPEG, source.DEPTH_MAP)], ids=["video", "gain", "depth"])
def test_a_phones_photo_is_read_and_its_loss_is_listed(marks, trailer, loss):
  data = with_segment(JPEG, 0xe1, b"http://ns.adobe.com/xap/1.0/\0<a %s/>" % marks) + trailer
  assert image_files.decode(data, allow_loss=False)[1] == [loss]
  refused(data, loss, lossless=True)


WRITERS = {
    "PNG": png_of, "JPEG 2000": lambda pixels: jp2(np.ascontiguousarray(pixels).squeeze()),
    "TIFF": lambda pixels: by_tifffile(
        pixels.squeeze(), photometric="rgb" if pixels.shape[2] > 2 else "minisblack", byteorder=">",
        planarconfig="contig", extrasamples=[2] * (1 - pixels.shape[2] % 2), compression="zlib"),
    "JPEG XL": lambda pixels: imagecodecs.jpegxl_encode(pixels.copy(), lossless=True, effort=1)}


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", WRITERS)
def test_lossless_reading_keeps_16_bits(kind, channels):
  pixels = WORDS[..., :channels]
  picture, losses = image_files.decode(WRITERS[kind](pixels), lossless=True, allow_loss=False)
  assert (picture.pixels.dtype, losses) == (np.uint16, [])
  np.testing.assert_array_equal(picture.pixels, pixels)


@pytest.mark.parametrize("data, channels", [
    (b"P5 32 24 65535\n" + WORDS[..., 0].astype(">u2").tobytes(), 1),
    (b"P6 32 24 65535\n" + WORDS[..., :3].astype(">u2").tobytes(), 3),
    (psd(WORDS[..., :3], 3), 3)], ids=["PGM", "PPM", "PSD"])
def test_lossless_reading_keeps_16_bits_of_plainer_formats(data, channels):
  picture = image_files.decode(data, lossless=True, allow_loss=False)[0]
  np.testing.assert_array_equal(picture.pixels, WORDS[..., :channels])


def test_lossless_reading_keeps_10_bits():
  pixels = WORDS[..., :3] >> 6
  pillow_heif.encode("RGB;16", (32, 24), (pixels << 6).tobytes(), heic := io.BytesIO(), quality=-1,
                     chroma=444, matrix_coefficients=0)
  for data in (heic.getvalue(), imagecodecs.avif_encode(pixels, 100, bitspersample=10, speed=10)):
    picture, losses = image_files.decode(data, lossless=True, allow_loss=False)
    assert losses == []
    np.testing.assert_array_equal(picture.pixels >> 6, pixels)


@pytest.mark.parametrize("data, cause", [
    (tiff_of(np.float32(RGB / 255)), "depth"), (tiff_of(np.uint32(RAMP * 400_000)), "depth"),
    (tiff_of(np.int16(RAMP * 7 - 30000)), "depth"),
    (helpers.encoded(PHOTO.convert("CMYK"), "TIFF"), "converted"),
    (helpers.encoded(PHOTO.convert("CMYK"), "JPEG"), "converted"),
    (by_tifffile(RGBA, photometric="rgb", extrasamples=[1]), "premultiplied"),
    (by_tifffile(RGBA, photometric="rgb", extrasamples=[0]), "channels")],
                         ids=["float", "32", "signed", "CMYK", "CMYK JPEG", "blended", "channel"])
def test_lossless_reading_refuses_what_it_would_change(data, cause):
  refused(data, cause, lossless=True)


def test_16_bits_round_to_the_nearest_of_8():
  picture = pictures.Picture.from_array(np.array([[0, 128, 129, 257 * 9, 65535]], ">u2"))
  assert picture.pixels.dtype == np.uint16
  assert picture.to_8_bits().to_array().tolist() == [[0, 0, 1, 9, 255]]


def test_the_gamma_of_a_tga_file_is_kept():
  body = helpers.encoded(PHOTO, "TGA")[:-26]
  extension = struct.pack("<H476x2H13x", 495, 18, 10)
  data = body + extension + struct.pack("<I4x", len(body)) + b"TRUEVISION-XFILE.\0"
  picture, losses = image_files.decode(data)
  assert (picture.colour, losses) == ({"gAMA": struct.pack(">I", 55556)}, [])
