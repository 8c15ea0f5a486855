"""HEIC and AVIF files, which share a container. Pillow passes over most of what that says."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import colour, metadata, pictures, source

_Properties = Sequence[tuple[bytes, bytes]]
_PICTURES = (b"av01", b"hvc1", b"avc1", b"vvc1", b"jpeg", b"j2k1", b"unci", b"grid", b"iovl",
             b"iden")
_TRACK_COLOUR = re.compile(rb"colr(nclx.{7})", re.DOTALL)
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def take_apart_avif(data: bytes) -> source.Source:
  """Notes the depth and the crop of an AVIF file, which Pillow decodes."""
  result, properties = _described(data)
  found = dict(properties)
  if b"pixi" in found:
    bits = max(found[b"pixi"][5:], default=8)
  else:
    config = found.get(b"av1C") or data.partition(b"av1C")[2][:4]
    flags = config[2] if len(config) > 2 else 0
    bits = 8 if not flags & _HIGH_DEPTH else 12 if flags & _TWELVE_BITS else 10

  def read_deep() -> source.Samples:
    values = np.atleast_3d(source.library("deep AVIF", "imagecodecs").avif_decode(data, index=0))
    return source.Samples(source.full_range(values, bits, np.uint16),
                          "L" if values.shape[2] < 3 else "RGB")

  if bits > 8:
    result.losses.append(source.REDUCED)
    result.read_deep = read_deep
  if b"clap" in found and b"ispe" in found:
    _note_crop(properties, result)
  return result


def take_apart_heic(data: bytes) -> source.Source:
  """Prepares a HEIC file for libheif, which crops and orients it."""
  library = source.library("HEIC", "pillow_heif")
  result = _described(data)[0]
  file = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
  result.info |= {key: file.info[key] for key in ("icc_profile", "exif", "xmp")
                  if file.info.get(key)}
  if "icc_profile" not in file.info and "colour_chunks" not in result.info and (
      points := file.info.get("nclx_profile")):
    result.info |= _colour(points["color_primaries"], points["transfer_characteristics"])
  result.is_upright = True

  def read() -> source.Samples:
    values, bits = np.atleast_3d(np.asarray(file)), file.info["bit_depth"]
    if bits > 8:
      values = source.full_range(values, bits, np.uint16)
    return source.Samples(values, "L" if values.shape[2] < 3 else "RGB",
                          0 if file.premultiplied_alpha else None)

  result.info["may_be_dark"] = True
  result.size, result.read = file.size[::-1], read
  return result


def encode_heic(picture: pictures.Picture, **options: Any) -> bytes:
  """A lossless HEIC file of an 8-bit picture. `options` are those of Pillow's `save`."""
  output, image = io.BytesIO(), Image.fromarray(picture.to_array())
  primaries, transfer = picture.colour.get("cICP", (1, colour.SRGB_TRANSFER))[:2]
  source.library("HEIC", "pillow_heif").encode(
      image.mode, image.size, image.tobytes(), output, quality=-1, chroma=444,
      color_primaries=primaries, transfer_characteristics=transfer,
      matrix_coefficients=6 if picture.is_gray else 0, **options)  # 0 is RGB itself.
  return output.getvalue()


def _described(data: bytes) -> tuple[source.Source, _Properties]:
  """What both kinds say in the same way, and the properties of the main picture."""
  result, top = source.Source(data), source.first_boxes(data)
  meta = source.first_boxes(top.get(b"meta", b"")[4:])
  if b"pitm" not in meta or b"iprp" not in meta:
    if b"moov" not in top:
      raise errors.damaged("no picture")
    if match := _TRACK_COLOUR.search(top[b"moov"]):
      _note_colour([(b"colr", match[1])], result)
    return result, []
  primary = int.from_bytes(meta[b"pitm"][4:], "big")
  properties = list(_properties(meta[b"iprp"], primary))
  _note_colour(properties, result)
  result.orientation = _orientation(properties)
  if aspect := dict(properties).get(b"pasp"):
    result.info["aspect"] = struct.unpack(">II", aspect)[::-1]
  if b"prem" in source.first_boxes(meta.get(b"iref", b"")[4:]):
    result.losses.append(source.UNBLENDED)
  has_movie = [name for name, _ in source.boxes(data)].count(b"ftyp") > 1  # A file of its own.
  if (b"moov" in top and not has_movie) or _pictures(meta) - {primary}:
    result.losses.append(source.MORE_FRAMES)
  if has_movie or b"mpvd" in top or (b"sefd" in top and b"MotionPhoto_Data" in top[b"sefd"]):
    result.losses.append(source.VIDEO)
  if b"tmap" in meta.get(b"iinf", b"") or b"hdrgainmap" in meta[b"iprp"]:
    result.losses.append(source.GAIN_MAP)
  if b"auxid:2" in meta[b"iprp"] or b"auxiliary:depth" in meta[b"iprp"]:
    result.losses.append(source.DEPTH_MAP)
  return result, properties


def _properties(data: bytes, wanted: int) -> Iterator[tuple[bytes, bytes]]:
  """The name and contents of each property of item `wanted`, from an `iprp` box."""
  listed = list(source.boxes(source.first_boxes(data)[b"ipco"]))
  for table in (body for name, body in source.boxes(data) if name == b"ipma"):
    entry = struct.Struct(">IB" if table[0] else ">HB")
    kind, mask, place = ("H", 0x7fff, 8) if table[3] & 1 else ("B", 0x7f, 8)
    for _ in range(int.from_bytes(table[4:8], "big")):
      item, count = entry.unpack_from(table, place)
      indices = struct.unpack_from(f">{count}{kind}", table, place + entry.size)
      place += entry.size + count * struct.calcsize(kind)
      if item == wanted:
        yield from (listed[(index & mask) - 1] for index in indices if index & mask)


def _pictures(meta: dict[bytes, bytes]) -> set[int]:
  """The items that are pictures of their own, and no tile, thumbnail or alpha of another."""
  items, infos, links = set(), meta.get(b"iinf", b"\0"), meta.get(b"iref", b"\0")
  for _, entry in source.boxes(infos[8 if infos[0] else 6:]):
    item, kind = struct.unpack_from(">I2x4s" if entry[0] > 2 else ">H2x4s", entry, 4)
    if kind in _PICTURES and not entry[3] & 1:
      items.add(item)
  number = "I" if links[0] else "H"
  for name, link in source.boxes(links[4:]):
    item, count = struct.unpack_from(f">{number}H", link)
    if name == b"dimg":
      items -= set(struct.unpack_from(f">{number}H{count}{number}", link)[2:])
    elif name in (b"thmb", b"auxl"):
      items.discard(item)
  return items


def _note_colour(properties: _Properties, result: source.Source) -> None:
  spaces = {body[:4]: body[4:] for name, body in properties if name == b"colr"}
  if b"nclx" in spaces and not spaces.keys() & {b"prof", b"rICC"}:
    result.info |= _colour(*struct.unpack_from(">HH", spaces[b"nclx"]))


def _colour(primaries: int, transfer: int) -> dict[str, Any]:
  # 2 is "unspecified", and viewers show the curves of video as sRGB's.
  primaries = 1 if primaries == 2 else primaries
  transfer = colour.SRGB_TRANSFER if transfer in (1, 2, 6, 14, 15) else transfer
  info: dict[str, Any] = {"colour_chunks": {"cICP": bytes([primaries, transfer, 0, 1])}}
  if transfer == colour.SRGB_TRANSFER and primaries in colour.PRIMARIES_BY_CODE_POINT:
    # For the many viewers and formats that do not know cICP.
    info["implied_profile"] = colour.make_profile(colour.PRIMARIES_BY_CODE_POINT[primaries])
  return info


def _orientation(properties: _Properties) -> int:
  """The EXIF orientation that equals the rotations and mirrorings among `properties`."""
  stored = shown = np.arange(6).reshape(2, 3)
  for name, body in properties:
    if name == b"irot":
      shown = np.rot90(shown, body[0] & 3)
    elif name == b"imir":
      shown = np.flip(shown, body[0] & 1)
  return next(each for each in range(1, 9) if np.array_equal(metadata.upright(stored, each), shown))


def _note_crop(properties: _Properties, result: source.Source) -> None:
  """The crop is given by its size and its centre, in the picture as turned so far."""
  place = [name for name, _ in properties].index(b"clap")
  orientation, numbers = _orientation(properties[:place]), struct.unpack(">4IiIiI",
                                                                         properties[place][1])
  whole = struct.unpack_from(">II", dict(properties)[b"ispe"], 4)
  if all(numbers[1::2]):
    width, height, x, y = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    x = -x if orientation in (2, 3, 6, 7) else x
    y = -y if orientation in (3, 4, 7, 8) else y
    if orientation > 4:
      width, height, x, y = height, width, y, x
    left, top = int(x + (whole[0] - width) / 2), int(y + (whole[1] - height) / 2)
    right, bottom = left + round(width), top + round(height)
    if 0 <= left < right <= whole[0] and 0 <= top < bottom <= whole[1]:
      result.crop = left, top, right, bottom
      return
  result.losses.append(
      source.Notice("the file's crop does not fit its picture and is not applied"))
