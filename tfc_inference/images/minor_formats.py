"""Photoshop, GIF, BMP, TGA and Netpbm: what Pillow would misread in them, or pass over."""

import functools
import io
import re
import struct
import zlib
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import colour, source

_BITMAP, _INDEXED, _MULTICHANNEL, _DUOTONE = 0, 2, 7, 8
_MODES = {_BITMAP: "L", 1: "L", _INDEXED: "L", 3: "RGB", 4: "CMYK", _MULTICHANNEL: "L",
          _DUOTONE: "L", 9: "LAB"}
_WHITE: dict[str, float | tuple[float, ...]] = {
    "L": 1., "RGB": 1., "CMYK": 0., "LAB": (1., 128 / 255, 128 / 255)}
_TYPES = {1: "u1", 8: "u1", 16: ">u2", 32: ">f4"}
_RAW, _PACK_BITS, _DEFLATE = 0, 1, 2
# The numbers of Photoshop's resources.
_RESOLUTION, _NAMES, _CLEAR_INDEX, _CHANNEL_IDS, _VERSION, _SHAPE = (
    1005, 1006, 1047, 1053, 1057, 1064)
_METADATA = {1039: "icc_profile", 1058: "exif", 1060: "xmp"}
# Deep files keep their layers in a block of their own.
_DEEP_LAYERS = re.compile(rb"8B(?:IM|64)Lr(?:16|32)")
_MERGED_ALPHA = re.compile(rb"8B(?:IM|64)Mt(?:rn|16|32)")
_EXTENSION, _CONTROL, _PROFILE = b"!", b"\xf9", b"ICCRGBG1012"
_BMP_HEADER_AT = 14
_PLAIN, _MASKED = 0, 3
_ARGB = (0xff0000, 0xff00, 0xff, 0xff000000)
# Pillow's names. The modules of PNG, JPEG and TIFF know which of their layouts are checked.
CHECKED = ("AVIF", "BMP", "GIF", "JPEG", "PNG", "PPM", "QOI", "TGA", "TIFF", "WEBP")
_TGA_END = b"TRUEVISION-XFILE.\0"
_TGA_PREMULTIPLIED = 4


def take_apart_psd(data: bytes) -> source.Source:
  """Prepares the merged image of a Photoshop file, which is decoded here.

  Pillow takes a saved selection for alpha, and psd-tools fills in black for missing pixels.
  """
  version, channels, height, width, bits, kind = struct.unpack_from(">H6xHIIHH", data, 4)
  if kind not in _MODES or bits not in _TYPES:
    raise source.unsupported(f"Photoshop's colour mode {kind} with {bits} bits")
  file = io.BytesIO(data)
  file.seek(26)
  # Version 2, for large documents, has some numbers twice as long.
  palette, resources, layers = _part(file, 4), _resources(_part(file, 4)), _part(file, 4 * version)
  if resources.get(_VERSION, b"")[4:5] == b"\0":
    raise errors.Error("this Photoshop file holds only layers and no merged picture; save it with "
                       "Maximize Compatibility, or export it as PNG")
  result, mode, count = _described(data, resources), _MODES[kind], _layer_count(layers, version)
  if channels < len(mode):
    raise errors.damaged("channels are missing")
  has_alpha = (channels > len(mode) and kind not in (_BITMAP, _INDEXED, _MULTICHANNEL)
               and _has_alpha(count, layers, resources))
  if abs(count) > 1:
    result.losses.append("the layers are merged")
  if channels > len(mode) + has_alpha:
    result.losses.append(source.MORE_CHANNELS)
  if kind in (_MULTICHANNEL, _DUOTONE):
    result.losses.append(source.Severe("the inks' colours are left out, so the picture is gray"))
  if bits == 32:
    result.info["gamma"] = 1.
  planes = functools.partial(_planes, file, version, (channels, height, (width * bits + 7) // 8),
                             len(mode) + has_alpha)

  def read() -> source.Samples:
    values = planes().view(_TYPES[bits]).transpose(1, 2, 0)
    if bits == 1:
      return source.Samples(np.unpackbits(~values, 1, width) * np.uint8(255), "L")
    if kind == _INDEXED:
      return source.Samples(_colours(palette, resources)[values[..., 0]], "RGB")
    if mode == "CMYK":
      values = np.dstack([~values[..., :4], values[..., 4:]])
    return source.Samples(values, mode, _WHITE[mode] if has_alpha else None)

  result.size, result.read = (height, width), read
  return result


def _exactly(file: io.BytesIO, size: int) -> bytes:
  data = file.read(min(size, 2 ** 62))
  if len(data) < size:
    raise errors.damaged("pixels are missing")
  return data


def _part(file: io.BytesIO, length_bytes: int) -> bytes:
  return _exactly(file, int.from_bytes(_exactly(file, length_bytes), "big"))


def _resources(data: bytes) -> dict[int, bytes]:
  found, place = {}, 0
  while place + 12 <= len(data):
    number, name_length = struct.unpack_from(">HB", data, place + 4)
    start = place + 12 + name_length // 2 * 2
    size = int.from_bytes(data[start - 4:start], "big")
    found[number], place = data[start:start + size], start + size + size % 2
  return found


def _described(data: bytes, resources: dict[int, bytes]) -> source.Source:
  info: dict = {key: resources[number] for number, key in _METADATA.items() if number in resources}
  if len(resources.get(_RESOLUTION, b"")) == 16:
    info["dpi"] = [value / 65536 for value in struct.unpack(">I4xI4x", resources[_RESOLUTION])]
  if len(resources.get(_SHAPE, b"")) == 12:
    info["aspect"] = 1, struct.unpack(">4xd", resources[_SHAPE])[0]
  return source.Source(data, info, orientation=1)


def _layer_count(layers: bytes, version: int) -> int:
  """The number of layers, negated if the first extra channel is the merged image's alpha."""
  start = 4 * version
  if not any(layers[:start]):
    if not (match := _DEEP_LAYERS.search(layers)):
      return 0
    start += match.end()
  return int.from_bytes(layers[start:start + 2], "big", signed=True)


def _has_alpha(count: int, layers: bytes, resources: dict[int, bytes]) -> bool:
  if count < 0 or _MERGED_ALPHA.search(layers):
    return True
  if resources.get(_CHANNEL_IDS):
    return resources[_CHANNEL_IDS].startswith(bytes(4))
  # Other programs write transparency with no layer at all, but they name a selection.
  return count == 0 and (not resources.get(_NAMES) or resources[_NAMES][1:13] == b"Transparency")


def _planes(file: io.BytesIO, version: int, shape: tuple[int, int, int], wanted: int) -> np.ndarray:
  """The first `wanted` channels of uint8 data whose `shape` is channels, rows and bytes a row."""
  channels, height, row_bytes = shape
  packing, size = int.from_bytes(_exactly(file, 2), "big"), wanted * height * row_bytes
  if packing == _RAW:
    data = _exactly(file, size)
  elif packing == _PACK_BITS:
    lengths = np.frombuffer(_exactly(file, channels * height * 2 * version), f">u{2 * version}")
    data = b"".join(
        Image.frombytes("L", (row_bytes, height), _exactly(file, int(rows.sum())), "packbits",
                        "L").tobytes() for rows in lengths.reshape(channels, height)[:wanted])
  elif packing == _DEFLATE:
    data = _exactly(io.BytesIO(zlib.decompressobj().decompress(file.read(), size)), size)
  else:
    raise source.unsupported(f"Photoshop's compression {packing}")
  return np.frombuffer(data, np.uint8).reshape(wanted, height, row_bytes)


def _colours(palette: bytes, resources: dict[int, bytes]) -> np.ndarray:
  colours = np.frombuffer(palette, np.uint8, 768).reshape(3, 256).T
  clear = int.from_bytes(resources.get(_CLEAR_INDEX, b"\1\0"), "big")
  if clear > 255:
    return colours
  return np.column_stack([colours, (np.arange(256) != clear) * np.uint8(255)])


def take_apart_gif(data: bytes) -> source.Source:
  """Finds the ICC profile and the pixel aspect ratio of a GIF file."""
  result, kept = source.Source(data), bytearray(data)
  if data[12]:
    result.info["aspect"] = 64, data[12] + 15
  place = 13 + (6 << (data[10] & 7) if data[10] & 0x80 else 0)
  while data[place:place + 1] == _EXTENSION:
    if data[place + 1:place + 2] == _CONTROL:
      # Pillow applies its limit to what would replace the first frame, which nobody sees.
      kept[place + 3] &= ~0x1c
    place, blocks = place + 2, []
    while data[place]:
      blocks.append(data[place + 1:place + 1 + data[place]])
      place += 1 + data[place]
    place += 1
    if blocks[:1] == [_PROFILE]:
      result.info["icc_profile"] = b"".join(blocks[1:])
  result.data = bytes(kept)
  return result


def take_apart_bmp(data: bytes) -> source.Source:
  """Finds the colour space of a BMP file, and whether its fourth channel is alpha."""
  result, size = source.Source(data), int.from_bytes(data[_BMP_HEADER_AT:_BMP_HEADER_AT + 4],
                                                     "little")
  header = data[_BMP_HEADER_AT:_BMP_HEADER_AT + size]
  if size < 40:
    return result
  width, height, bits, packing, colours = struct.unpack_from("<4xii2xHI12xI", header)
  if size >= 108:
    _note_bmp_colour(data, header, result)
  alpha_mask = int.from_bytes(header[52:56], "little") if size != 64 else 0
  if bits == 32:
    result.mend = _without_empty_alpha
  if bits == 32 and packing == _PLAIN and alpha_mask == _ARGB[3]:
    result.data = _patched(_patched(data, 16, bytes([_MASKED])), 40, struct.pack("<4I", *_ARGB))
  elif bits == 32 and packing == _PLAIN:
    start = int.from_bytes(data[10:14], "little")
    if len(set(data[start + 3:start + 4 * abs(width * height):4])) > 1:
      result.losses.append("each pixel has a fourth byte that the file does not declare as "
                           "transparency, and that is left out")
  elif bits == 16 and packing == _MASKED and alpha_mask:
    result.losses.append(source.NO_ALPHA)
  elif bits == 4 or (bits == 8 and 0 < colours <= 2):
    _mend_gray(data, size, min(colours or 16, 256), result)
  return result


def _without_empty_alpha(image: Image.Image) -> Image.Image:
  """Drops alpha that is 0 everywhere, by which many programs mean no transparency."""
  is_empty = image.mode == "RGBA" and not image.getchannel("A").getbbox()
  return image.convert("RGB") if is_empty else image


def _patched(data: bytes, place: int, new: bytes) -> bytes:
  return data[:_BMP_HEADER_AT + place] + new + data[_BMP_HEADER_AT + place + len(new):]


def _mend_gray(data: bytes, palette_at: int, colours: int, result: source.Source) -> None:
  """If a palette is plain gray, Pillow forgets how many bits a pixel has."""
  grays = [0, 255] if colours == 2 else list(range(colours))
  palette = data[_BMP_HEADER_AT + palette_at:][:4 * colours]
  if all(palette[channel::4] == bytes(grays) for channel in range(3)):
    result.data = _patched(data, palette_at, b"\1")
    result.mend = lambda image: Image.fromarray(
        np.array(grays, np.uint8).take(np.asarray(image), mode="clip"))


def _note_bmp_colour(data: bytes, header: bytes, result: source.Source) -> None:
  kind = header[56:60][::-1]
  if kind == b"MBED" and len(header) >= 120:
    start, size = struct.unpack_from("<II", header, 112)
    if 0 < size <= len(data) - _BMP_HEADER_AT - start:
      result.info["icc_profile"] = data[_BMP_HEADER_AT + start:_BMP_HEADER_AT + start + size]
    else:
      result.losses.append(source.BAD_PROFILE)
  elif kind == b"LINK":
    result.losses.append("the colour profile is in another file and is left out")
  elif kind == bytes(4) and any(header[60:96]):
    lights = np.reshape(struct.unpack_from("<9i", header, 60), [3, 3]).astype(float)
    points = lights[:, :2] / np.maximum(lights.sum(1, keepdims=True), 1)
    gammas = np.divide(struct.unpack_from("<3I", header, 96), 65536)
    profile = colour.make_profile([*colour.SRGB_PRIMARIES[:2], *points.ravel()], gammas[1] or None)
    if profile and np.ptp(gammas) < .01:
      result.info["implied_profile"] = profile
    else:
      result.losses.append("the colour space is unusable and is dropped")


def judge(image: Any, file: source.Source) -> None:
  """Notes in `file` the warnings and corrections for an image that Pillow has not loaded yet."""
  if image.format not in CHECKED:
    file.losses.append(source.unchecked(f"{image.format} files"))
  if image.format == "TGA":
    _note_tga(image, file)
  elif image.format == "PPM":
    _note_netpbm(image, file)
  elif image.format == "FITS" and image.tile[0].args[0] in ("I;16", "I", "F"):
    raise source.unsupported("FITS with more than 8 bits")  # Older Pillows swap the bytes.
  elif (image.format == "SGI" and file.data[3] == 2) or (
      image.format == "DDS" and getattr(image, "pixel_format", "").startswith("BC6")):
    file.losses.append(source.REDUCED)
  elif image.format == "JPEG":
    image.decodermaxblock = len(file.data)  # libjpeg cannot pause in arithmetic coding.
    if image.info.get("jfif_unit") == 0:
      file.info["aspect"] = image.info.get("jfif_density")


def _note_netpbm(image: Any, file: source.Source) -> None:
  """Warns of more than 8 bits, and of further images after the first."""
  file.info["may_be_dark"] = True  # It declares its white.
  start, most = image.tile[0].offset, image.tile[0].args[-1]
  is_deep = image.mode == "I" or (isinstance(most, int) and most > 255)

  def read_deep() -> source.Samples:
    values = np.frombuffer(file.data, ">u2", 3 * image.height * image.width, start)
    scaled = np.rint(np.minimum(values, most) * (65535 / most)).astype(np.uint16)
    return source.Samples(scaled.reshape(image.height, image.width, 3), "RGB")

  if is_deep and image.mode != "I":
    file.losses.append(source.REDUCED)
    file.read_deep = read_deep if file.data.startswith(b"P6") else None
  if file.data[:2] in (b"P4", b"P5", b"P6"):
    row = ((image.width + 7) // 8 if image.mode == "1"
           else image.width * len(image.getbands()) * (1 + is_deep))
    if file.data[start + row * image.height:].lstrip().startswith(b"P"):
      file.losses.append(source.MORE_FRAMES)


def _opaque(image: Image.Image) -> Image.Image:
  shown = image.convert("RGBA")
  return image if shown.getchannel("A").getextrema() == (255, 255) else shown.convert("RGB")


def _note_tga(image: Image.Image, file: source.Source) -> None:
  data = file.data
  bits, alpha_bits = data[7 if data[1] else 16], data[17] & 15
  start = int.from_bytes(data[-26:-22], "little") if data.endswith(_TGA_END) else 0
  extension = data[start:start + 495] if start else b""
  if bits == 16 and image.mode in ("RGBA", "P"):
    if alpha_bits:  # Programs disagree on which value of that bit is opaque.
      file.losses.append(source.unchecked("TGA with one bit of transparency"))
    else:
      file.mend = _opaque
  elif not alpha_bits:
    file.mend = _without_empty_alpha
  if len(extension) == 495:
    width, height, gamma, gamma_by = struct.unpack_from("<4H", extension, 474)
    file.info["aspect"] = height, width
    if gamma_by and abs(gamma / gamma_by - 2.2) > .05 and gamma_by < gamma < 10 * gamma_by:
      file.info["gamma"] = gamma_by / gamma
    if extension[494] == _TGA_PREMULTIPLIED and image.mode == "RGBA":
      file.losses.append(source.UNBLENDED)
      file.mend = lambda loaded: Image.merge("RGBa", loaded.split()).convert("RGBA")
