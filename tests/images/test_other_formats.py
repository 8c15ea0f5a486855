"""Each checked format beside another reader or writer, and the variants that Pillow misreads."""

import base64
import io
import itertools
import re
import struct
import subprocess
import sys
import zlib

import helpers
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from crafted import SWAPPED, chunk, png_of, tiff_of, with_segment
from crafted_formats import bmp, box, jp2, psd, with_properties
from PIL import ExifTags, Image, ImageOps
from psd_tools.psd.image_resources import VersionInfo
from shown import (
  ALPHA,
  DEEP,
  FROM_ADOBE,
  FROM_P3,
  FROM_SWAPPED,
  GRAY,
  RED,
  RGB,
  RGBA,
  blended,
  check,
  check_colour,
  deep,
  in_srgb,
  inks,
)

from tfc_inference import Error
from tfc_inference.images import colour, formats, image_files, minor_formats, pictures

PHOTO = Image.fromarray(RGB)
LA = np.dstack([GRAY, ALPHA])
JPEG = helpers.encoded(PHOTO, "JPEG")
P3 = colour.make_profile(colour.PRIMARIES_BY_CODE_POINT[12])


def refused(data, cause):
  with pytest.raises(Error, match=cause):
    image_files.decode(data)


def oriented(orientation):
  exif = Image.Exif()
  exif[ExifTags.Base.Orientation] = orientation
  return exif


def turned(pixels, orientation):
  image = Image.fromarray(pixels)
  image.getexif()[ExifTags.Base.Orientation] = orientation
  return np.asarray(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("kind", minor_formats.CHECKED)
def test_a_checked_format_is_read_as_another_reader_or_its_standard_has_it(kind):
  by_hand = {"PPM": b"P6 32 24 255\n" + RGB.tobytes(), "TIFF": tiff_of(RGB),
             "TGA": struct.pack("<2xB9xHHBB", 2, 32, 24, 24, 32) + RGB[..., ::-1].tobytes()}
  if kind in by_hand:
    check(by_hand[kind], RGB)
    return
  modes = {"JPEG": ["L", "RGB"], "GIF": ["P"], "BMP": ["L", "P", "RGB"],
           "PNG": ["L", "LA", "P", "RGB", "RGBA"]}.get(kind, ["RGB", "RGBA"])
  for mode in modes:
    image = Image.fromarray(RGBA if "A" in mode else RGB).convert(mode)
    data = helpers.encoded(image, kind, speed=10, subsampling="4:4:4")
    check(data, getattr(imagecodecs, kind.lower() + "_decode")(data).squeeze(),
          within=kind in ("AVIF", "JPEG"))


@pytest.mark.parametrize("kind", ["PCX", "SGI", "DDS", "IM"])
def test_another_format_is_read_with_a_warning(kind):
  check(helpers.encoded(PHOTO, kind), RGB, f"{kind} files is unchecked")


def test_a_whole_file_that_cannot_be_read_is_not_called_damaged():
  twelve_bits = JPEG.replace(b"\xff\xc0\0\x11\x08", b"\xff\xc1\0\x11\x0c")
  for data, what in ((twelve_bits, "JPEG with 12 bits"), (b"\x76\x2f\x31\x01" * 9, "OpenEXR"),
                     (bmp(GRAY, 2), "variant")):
    refused(data, f"^(?!.*damaged).*{what}.*cannot be read")


@pytest.mark.parametrize("options", [{}, {"packed": True}, {"packed": True, "version": 2}], ids=str)
def test_photoshop(options):
  check(psd(RGBA, 3, layers=1, **options), RGB, "channels")
  check(psd(RGBA, 3, resources={1006: b"\7Alpha 1"}, **options), RGB, "channels")
  check(psd(LA, 1, layers=2, **options), GRAY, "channels", "layers are merged")
  check(psd(GRAY < 128, 0, bits=1, **options), (GRAY >= 128) * np.uint8(255))
  check(psd(blended(RGBA, 255), 3, layers=-1, **options), RGBA, within=1)
  check(psd(blended(LA, 255), 1, layers=-1, **options), LA, within=1)
  check(psd(np.dstack([blended(RGBA, 255), GRAY]), 3, layers=-1, **options), RGBA, "channels",
        within=1)
  check(psd(deep(blended(RGBA, 255)), 3, layers=-1, **options), RGBA, DEEP, within=1)
  check(psd(deep(RGBA), 3, layers=1, **options), RGB, DEEP, "channels")
  check(psd(np.float32(RGB / 255) ** 2.2, 3, **options), RGB, DEEP)
  printed = np.dstack([255 - inks(RGB), ALPHA])
  check(psd(blended(printed, 255), 4, layers=-1, **options), RGBA, within=1)
  check(psd(np.uint8([[[137, 128, 128], [115, 190, 171]]]), 9, **options),
        np.uint8([[[128, 128, 128], [200, 40, 40]]]), within=3)
  colours = RGB.reshape(-1, 3)[:256]
  check(psd(GRAY, 2, palette=colours.T.tobytes(), resources={1047: b"\0\x80"}, **options),
        np.dstack([colours[GRAY], (GRAY != 128) * np.uint8(255)]))
  check(psd(GRAY, 8, **options), GRAY, "inks")
  check_colour(psd(RED, 3, resources={1039: SWAPPED}, **options), FROM_SWAPPED)
  refused(psd(RGB, 3, **options)[:-9], "pixels are missing")
  refused(psd(RGB, 3, resources={1057: VersionInfo(has_composite=False)}, **options),
          "Maximize Compatibility")


@pytest.mark.parametrize("options", [{}, {"reversible": False, "level": 80}], ids=str)
@pytest.mark.parametrize("bits", [1, 4, 8, 10, 12, 16])
def test_jpeg_2000_keeps_white_and_black_at_any_depth(bits, options):
  for pixels in (GRAY, LA, RGB, RGBA):
    values = np.rint(pixels / 255 * (2 ** bits - 1)).astype(np.uint16 if bits > 8 else np.uint8)
    values[:4], values[-4:] = 2 ** bits - 1, 0
    data = jp2(values, bitspersample=bits, **options)
    expected = imagecodecs.jpeg2k_decode(data) / (2 ** bits - 1) * 255
    check(data, np.rint(expected), *[DEEP] * (bits > 8), within=1)


def test_jpeg_2000_means_what_its_header_says():
  for method in (b"\2", b"\3"):
    check_colour(jp2(RED, colour=method + b"\0\0" + SWAPPED), FROM_SWAPPED)
  roles = struct.pack(">13H", 4, 0, 1, 0, 1, 0, 3, 2, 0, 2, 3, 0, 1)
  check(jp2(RGBA[..., ::-1].copy(), box(b"cdef", roles)), RGBA)
  colours = RGB.reshape(-1, 3)[:128].repeat(2, 0)
  indexed = jp2(GRAY, box(b"pclr", b"\1\0\3\7\7\7" + colours.tobytes()),
                box(b"cmap", b"\0\0\1\0\0\0\1\1\0\0\1\2"), colour=b"\1\0\0\0\0\0\x10")
  check(indexed, colours[GRAY])
  check(indexed, imagecodecs.jpeg2k_decode(indexed))
  check(jp2(inks(RGB), colour=b"\1\0\0\0\0\0\x0c"), RGB)
  check(jp2(np.asarray(PHOTO.convert("YCbCr")), colour=b"\1\0\0\0\0\0\x12"), RGB, within=3)
  exif = box(b"uuid", b"JpgTiffExif->JP2" + oriented(6).tobytes())
  check(jp2(RGB) + exif, RGB, "orientation in the metadata is not applied")
  tiled = helpers.encoded(PHOTO, "JPEG2000", tile_size=(16, 16), no_jp2=True)
  check(tiled, RGB)
  for data in (jp2(RGB)[:-99], tiled[:-99] + tiled[-2:],
               tiled[:tiled.rindex(b"\xff\x90")] + tiled[-2:]):
    refused(data, "damaged")


def test_jpeg_2000_channels_may_differ():
  # Lossless samples are coded around the middle of their range, which is 128 or 8.
  stream = bytearray(imagecodecs.jpeg2k_encode(np.dstack([RGB, GRAY // 16 + 120]),
                                               codecformat="j2k", reversible=True))
  stream[51] = 3  # Four bits of alpha.
  check(bytes(stream), np.dstack([RGB, GRAY // 16 * 17]))
  check(jp2((GRAY.astype(np.int16) - 128) << 8), GRAY, DEEP, within=1)
  # By opj_compress, from 10-bit YCbCr 4:2:0 that is white on the left and black on the right.
  subsampled = base64.b64decode(
      "/0//UQAvAAAAAAAEAAAABAAAAAAAAAAAAAAABAAAAAQAAAAAAAAAAAADCQEBCQICCQIC/1IADAAAAAEAAAQEAAH/"
      "XAAEQFD/ZAAlAAFDcmVhdGVkIGJ5IE9wZW5KUEVHIHZlcnNpb24gMi41LjT/kAAKAAAAAAAqAAH/k9+wuBxG6BCp"
      "zBYg2aDxOt9bS6tpdW0uraXXgID/2Q==")
  check(subsampled, np.broadcast_to(np.uint8([255, 255, 0, 0])[:, None], [4, 4, 3]), DEEP)


def test_bmp():
  stored, bgra = RED[..., ::-1], RGBA[..., [2, 1, 0, 3]]
  check_colour(bmp(stored, 24, space=b"MBED", profile=SWAPPED), FROM_SWAPPED)
  lights = [round(value * 2 ** 30) for value in (.64, .33, .03, .21, .71, .08, .15, .06, .79)]
  gammas = [round(2.2 * 65536)] * 3
  check_colour(bmp(stored, 24, space=bytes(4), numbers=lights + gammas), FROM_ADOBE)
  check(bmp(stored, 24, space=b"LINK"), RED, "profile")
  check(bmp(bgra, 32, alpha_mask=255 << 24), RGBA)
  check(bmp(bgra * np.uint8([1, 1, 1, 0]), 32, alpha_mask=255 << 24), RGB)
  check(bmp(bgra, 32), RGB, "fourth byte")
  check(bmp(GRAY // 128, 8, bytes(4) + b"\xff\xff\xff\0"), GRAY // 128 * 255)
  nibbles = GRAY // 16
  check(bmp(nibbles[:, ::2] * 16 + nibbles[:, 1::2], 4, bytes(np.arange(16, dtype="u1").repeat(4))),
        nibbles)


def test_tga_gif_and_netpbm():
  header = struct.pack("<2xB9xHHBB", 2, 32, 24, 32, 32)
  check(header + np.dstack([RGB[..., ::-1], 0 * GRAY]).tobytes(), RGB)
  check(struct.pack("<2xB9xHHBBH", 2, 1, 1, 16, 32, 0xfc00) + bytes(26), np.uint8([[[255, 0, 0]]]))
  gif = helpers.encoded(Image.fromarray(RED), "GIF")
  start = 13 + (6 << (gif[10] & 7))
  blocks = [b"ICCRGBG1012", *(SWAPPED[at:at + 255] for at in range(0, len(SWAPPED), 255)), b""]
  check_colour(gif[:start] + b"!\xff" + b"".join(bytes([len(block)]) + block for block in blocks)
               + gif[start:], FROM_SWAPPED)
  short = helpers.encoded(PHOTO, "GIF", interlace=False).replace(b" \0\x18\0", b" \0\x30\0")
  refused(short, "damaged")
  check((b"P5 32 24 255\n" + GRAY.tobytes()) * 2, GRAY, "first frame")


def test_apples_png():
  plain = png_of(blended(RGBA, 0)[..., [2, 1, 0, 3]])
  apples = plain[:8] + chunk("CgBI", b"P\0 \2") + plain[8:33] + chunk("IDAT", plain[43:-20])
  check(apples + plain[-12:], RGBA, within=2)


LIGHT = np.rint((RGB / 255 * .3) ** 2.2 * 65535).astype(np.uint16)
LINEAR = colour.make_profile(colour.SRGB_PRIMARIES, 1.)


def test_deep_linear_shadows_keep_their_levels():
  gamma = struct.pack(">I", 100000)
  assert check(png_of(LIGHT, gAMA=gamma), RGB * .3, DEEP, within=1).colour == {}
  check(png_of(np.dstack([LIGHT[..., 1], deep(ALPHA)]), gAMA=gamma), LA * [.3, 1], DEEP, within=1)
  light = LIGHT / 65535
  srgb = 255 * np.where(light < .0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - .055)
  for data in (png_of(LIGHT, cICP=b"\1\x08\0\1"), psd(LIGHT, 3, resources={1039: LINEAR}),
               png_of(LIGHT, iCCP=b"a\0\0" + zlib.compress(LINEAR))):
    assert check(data, srgb, DEEP, within=1).colour == {}
  wide = b"a\0\0" + zlib.compress(colour.make_profile(colour.ADOBE_PRIMARIES, 1.))
  check_colour(png_of(np.uint16((RED / 255) ** 2.2 * 65535), iCCP=wide), FROM_ADOBE)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1},
                                     {"optimize": True, "subsampling": 0}], ids=str)
def test_an_end_mark_does_not_hide_missing_pixels(options):
  data = helpers.encoded(Image.fromarray(helpers.photo()), "JPEG", quality=90, **options)
  whole = check(data, imagecodecs.jpeg_decode(data), within=1).pixels
  # Each scan, and each run between restart marks, loses its second half.
  marks = [match.start() for match in re.finditer(rb"\xff[\xc4\xd0-\xd7\xd9\xda]", data)]
  runs = [(start, end) for start, end in itertools.pairwise(marks)
          if data[start + 1] != 0xc4 and end - start > 60]
  assert runs
  for start, end in runs:
    refused(data[:(start + end) // 2].rstrip(b"\xff") + data[end:], "pixels are missing")
  if "restart_marker_rows" in options:
    for end in (runs[2][0], len(data) - 2):
      refused(data[:runs[1][0]] + data[end:], "pixels are missing")
  elif "progressive" in options:
    check(data[:data.rindex(b"\xff\xc4")] + b"\xff\xd9", whole, "last scans", within=30)
  else:
    assert "few blocks" in image_files.decode(data[:-4] + b"\xff\xd9")[1][0]


def test_what_follows_a_picture_is_named():
  video, pixels = box(b"ftyp",
                      b"mp42\0\0\0\0") + bytes(range(256)), image_files.decode(JPEG)[0].pixels

  def with_xmp(text):
    return with_segment(JPEG, 0xe1, b"http://ns.adobe.com/xap/1.0/\0" + text)

  motion = with_xmp(b'<a b="1" GCamera:MicroVideo="1" GCamera:MicroVideoOffset="272">'
                    b"<Container:Directory><c/></Container:Directory></a>") + video
  for data in (motion, JPEG + video, JPEG + b"MotionPhoto_Data"):
    check(data, pixels, "video")
  assert image_files.decode(motion, keep_metadata=True)[0].metadata.xmp == b'<a b="1"></a>'
  check(with_xmp(b'<a hdrgm:Version="1.0"/>') + JPEG, pixels, "gain map")
  check(png_of(RGB) + b"PK" * 999, RGB, "1,998 bytes")
  check(JPEG + bytes(9999), pixels)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_exif_alone_may_declare_adobe_rgb(kind):
  def saved(details, **options):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = details
    return helpers.encoded(Image.fromarray(RED), kind, exif=exif.tobytes(), lossless=True,
                           **options)

  space, rules = ExifTags.Base.ColorSpace, {ExifTags.IFD.Interop: {1: "R03"}}
  check_colour(saved({space: 2}), FROM_ADOBE)
  check_colour(saved({space: 65535}), RED[0, 0])
  if kind != "TIFF":  # Pillow does not write that table there.
    check_colour(saved({space: 65535, **rules}), FROM_ADOBE)
    check_colour(saved(rules, icc_profile=SWAPPED), FROM_SWAPPED)


def test_pixels_that_are_not_square_get_a_warning():
  gif, avif = helpers.encoded(PHOTO, "GIF"), helpers.encoded(PHOTO, "AVIF", speed=10)
  for data in (*(helpers.encoded(PHOTO, kind, dpi=(100, 200)) for kind in ("PNG", "JPEG", "BMP")),
               png_of(RGB, pHYs=struct.pack(">IIB", 1, 2, 0)), gif[:12] + b"\x71" + gif[13:],
               JPEG.replace(b"\0\0\1\0\1", b"\0\0\1\0\2", 1),
               psd(RGB, 3, resources={1064: struct.pack(">Id", 2, 2)}),
               jp2(RGB, box(b"res ", box(b"resd", struct.pack(">4H2b", 2, 1, 1, 1, 3, 3)))),
               with_properties(avif, box(b"pasp", struct.pack(">II", 2, 1)))):
    assert "not square (2 to 1)" in image_files.decode(data)[1][0]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_avif_is_cropped_and_then_turned(orientation, tmp_path):
  options = {"speed": 10, "subsampling": "4:4:4"}
  whole = image_files.decode(helpers.encoded(PHOTO, "AVIF", **options))[0].pixels
  crop = box(b"clap", struct.pack(">4IiIiI", 20, 1, 10, 1, -4, 1, 6, 2))
  data = with_properties(helpers.encoded(PHOTO, "AVIF", exif=oriented(orientation), **options),
                         crop)
  check(data, turned(whole[10:20, 2:22], orientation))
  (tmp_path / "a").write_bytes(data)
  assert image_files.read_size(str(tmp_path / "a")) == (10, 20)


@pytest.mark.parametrize("bits", [10, 12])
def test_a_deep_avif_gets_the_warning(bits):
  data = imagecodecs.avif_encode(deep(RGB) >> 16 - bits, 100, speed=10, bitspersample=bits)
  check(data, RGB, DEEP, within=2)


def heic(pixels, *more, mode=None, **options):
  mode = mode or Image.fromarray(pixels).mode
  file, output = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes()), io.BytesIO()
  for each in more:
    file.add_from_pillow(each)
  file.save(output, quality=-1, chroma=444, enc_params={"preset": "ultrafast"}, **options)
  return output.getvalue()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_heic_photo_is_upright_and_in_its_colours(orientation):
  pixels = RGB.copy()
  pixels[:8, :8] = RED[0, 0]
  data = heic(pixels, exif=oriented(orientation).tobytes(), icc_profile=P3)
  picture = check(data, turned(pixels, orientation), within=2)
  is_red = (turned(pixels, orientation) == RED[0, 0]).all(-1)
  assert helpers.distance(np.median(in_srgb(picture)[is_red], 0), np.array(FROM_P3)) <= 3
  kept = image_files.decode(data, keep_metadata=True)[0]
  assert kept.orientation == orientation
  assert Image.open(io.BytesIO(image_files.encode_png(kept))).getexif().get(0x112, 1) == 1


def test_other_heic_files():
  check(heic(RGBA), RGBA, within=2)
  check(heic(RGB[:23, :31]), RGB[:23, :31], within=2)  # Coded larger, and cropped.
  check(heic(deep(RGB), mode="RGB;16"), RGB, DEEP, within=2)
  check(heic(RGB, PHOTO.rotate(180)), RGB, "first frame", within=2)
  numbered = heic(RED, color_primaries=12, transfer_characteristics=13)
  check_colour(numbered, FROM_P3, 3)
  assert formats.encode(image_files.decode(numbered)[0], "a.tif")[1] == []
  hdr = heic(RED, color_primaries=9, transfer_characteristics=16)
  assert image_files.decode(hdr)[0].colour == {"cICP": b"\x09\x10\0\1"}
  refused(heic(RGB)[:-99], "damaged")


def test_jpeg_xl():
  for pixels in (GRAY, LA, RGB, RGBA):
    assert check(imagecodecs.jpegxl_encode(pixels, lossless=True, effort=1), pixels).colour == {}
  lossy = imagecodecs.jpegxl_encode(RGB, distance=1, effort=1)
  check(lossy, imagecodecs.jpegxl_decode(lossy), within=1)
  refused(lossy[:-9], "damaged")
  frames = np.stack([RGB, RED])
  check(imagecodecs.jpegxl_encode(frames, lossless=True, effort=1), RGB, "first frame")
  # imagecodecs marks floats as linear.
  check(imagecodecs.jpegxl_encode(np.float32([[.2159] * 8] * 8), lossless=True, effort=1),
        np.full([8, 8], 128), DEEP)


def test_jpeg_xl_keeps_orientation_profile_and_metadata():
  jpeg = helpers.encoded(Image.fromarray(RED), "JPEG", exif=oriented(6), icc_profile=SWAPPED,
                         xmp=b"<a/>")
  data = bytes(imagecodecs.jpegxl_encode_jpeg(jpeg))
  check_colour(data, FROM_SWAPPED)
  picture, losses = image_files.decode(data, keep_metadata=True)
  assert (picture.size, picture.metadata.xmp, losses) == ((32, 24), b"<a/>", [])
  assert picture.metadata.exif


def test_lossy_jpeg_xl_comes_in_the_colours_of_its_profile():
  # By cjxl -d 0.3, from 8x8 of RED in Adobe RGB with a gamma of 1.8 for blue.
  data = base64.b64decode(
      "/wpBQAp3CgMS5gHIqdJBwPa8jm3U14fbdUaBBl5GQpBwEW7rWYbVF4ZTdpqBnbZabfSwVIO7ATeCfOIcKEXxF3Hpit"
      "9RDO16QoxlU0ZdCvi17NSnU7sOzep4FvDo16xf15Y9c+t/Ejuy7MGDIA+xx3pnmKkahLMIflKCQ/ggmgYEJAbzVEBG"
      "ERb0IL5seGmamp/OFWaaABKIANgAj/wpAQBQoTLKuMHLuZ4vP3RYTNu4ztBW2xaWJIqMY5N0AocksRRsXIAJGACAYe"
      "bYgztQTCUJ")
  check_colour(data, (233, 35, 54), within=3)


@pytest.fixture
def pillow_alone(monkeypatch):
  for name in ("pillow_heif", "imagecodecs", "imagecodecs._jpegxl", "tifffile"):
    monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize("data, line", [
    (box(b"ftyp", b"heic\0\0\0\0"), r"HEIC file.*'\.\[formats\]'"),
    (b"\xff\x0a\x41", r"JPEG XL file.*imagecodecs.*'\.'"),
    (jp2(deep(RGB)), r"JPEG 2000 file.*imagecodecs.*'\.'"),
    (tiff_of(deep(RGB)), r"TIFF file.*tifffile.*'\.'")], ids=["HEIC", "JXL", "JP2", "TIFF"])
def test_without_a_library_the_line_says_what_to_install(data, line, pillow_alone):
  refused(data, line)


@pytest.mark.parametrize("name", ["a.tif", "a.jp2", "a.j2k"])
def test_outputs_are_checked_with_pillow_alone(name, pillow_alone):
  for pixels in (GRAY, LA, RGB, RGBA):
    data, losses = formats.encode(pictures.Picture.from_array(pixels), name)
    assert losses == []
    check(data, pixels)


def test_a_library_is_imported_only_for_a_file_that_needs_it():
  code = ("import sys; from tfc_inference.images import formats, image_files;"
          "image_files.decode(sys.stdin.buffer.read());"
          "print(sys.modules.keys() & {'imagecodecs', 'pillow_heif', 'rawpy', 'tifffile'})")
  assert subprocess.check_output([sys.executable, "-c", code], input=JPEG,
                                 cwd=helpers.ROOT).strip() == b"set()"
