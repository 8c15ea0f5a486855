"""Takes a PNG file apart, as forgivingly as viewers do, and writes one."""

import functools
import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image

from tfc_inference import errors
from tfc_inference.images import opening, pictures, source

SIGNATURE = b"\x89PNG\r\n\x1a\n"
XMP_KEYWORD = b"XML:com.adobe.xmp"
# Ancillary chunks that Pillow is left to read, if they have this size.
_FOR_PILLOW = {"gAMA": 4, "cHRM": 32, "sRGB": 1, "pHYs": 9}
# By colour type.
CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
# Of each pass of an interlaced file: its first column and row, and their steps.
_ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2),
          (0, 1, 1, 2))
_BLOCK = 2 ** 12
# XMP's property for each keyword of a text that a person wrote. Programs add many others.
TEXTS = {"Title": "dc:title", "Author": "dc:creator", "Description": "dc:description",
         "Copyright": "dc:rights", "Disclaimer": "dc:rights", "Comment": "exif:UserComment",
         "parameters": "exif:UserComment"}
_PAETH = 4


def take_apart(data: bytes) -> source.Source:
  """Reads the metadata, and leaves Pillow a file of only the chunks that it needs."""
  result, kept, stream = source.Source(b""), [], []
  header, is_stream_intact, has_end, metadata_bytes = b"", True, False, 0
  is_apples, end = data[12:16] == b"CgBI", len(SIGNATURE)
  for name, body, is_intact in chunks_of(data):
    end += len(body) + 12
    if name == "IDAT":
      stream.append(body)
      is_stream_intact &= is_intact
    elif name == "IEND":
      has_end = True
    elif name in ("IHDR", "PLTE"):
      if not is_intact:
        raise errors.damaged(f"bad {name} chunk")
      header = header or body
      kept.append(_chunk(name, body))
    elif not is_intact or len(body) != _FOR_PILLOW.get(name, len(body)):
      result.losses.append(_damaged(name))
    elif name in _FOR_PILLOW or (name == "tRNS" and header[9:10] == b"\3"):
      kept.append(_chunk(name, body))
    else:
      try:
        metadata_bytes += _note(name, body, header, result, metadata_bytes)
      except (zlib.error, struct.error, ValueError, LookupError) as error:
        if isinstance(error, errors.Error):
          raise
        result.losses.append(_damaged(name))
  if len(header) != 13 or not stream:
    raise errors.damaged("no pixels")
  if not has_end:
    result.losses.append(source.NO_END)
  elif not is_stream_intact:
    result.losses.append(source.Notice("a checksum is wrong, but the pixels are whole"))
  result.losses += source.trailer_losses(data[end:] if has_end else b"",
                                         result.info.get("xmp", b""))
  pixels = b"".join(stream)
  if is_apples:
    pixels, result.mend = _with_zlib_frame(pixels), _from_apples
    result.losses += [source.UNBLENDED] * (header[9] == 6)
  result.data = b"".join([SIGNATURE, *kept, _chunk("IDAT", pixels), _chunk("IEND", b"")])
  if header[8] == 16 or "colour_key" in result.info:
    result.mend = functools.partial(_samples, result.data, header, result.mend,
                                    result.info.pop("colour_key", None))
  result.check_whole = functools.partial(_check_whole, header, pixels,
                                         needs_end=has_end and not is_stream_intact)
  return result


def _damaged(name: str) -> str:
  kind = {"tRNS": source.Severe, "acTL": source.Severe, "iCCP": str}.get(name, source.Notice)
  return kind(f"the {name} chunk is damaged and is left out")


def _samples(data: bytes, header: bytes, mend: Any, key: Sequence[int] | None,
             image: Image.Image) -> source.Samples:
  """All the bits of a loaded image, with alpha for the transparent colour `key`, if any."""
  values = np.atleast_3d(mend(image.convert("L") if image.mode == "1" else image))
  if header[8] == 16 and header[9]:
    # Of several channels Pillow keeps the high bytes. Told another layout, it gives the low ones.
    low: Any = opening.header(data)
    low.tile = [low.tile[0]._replace(args={2: "RGB;16L", 4: "RGBA", 6: "RGBA;16L"}[header[9]])]
    opening.load(low)
    highs, lows = ([0, 3], [1, 3]) if header[9] == 4 else (slice(None), slice(None))
    values = values.astype(np.uint16)[:, :, highs] << 8 | np.asarray(mend(low))[:, :, lows]
  if key:
    opaque = values.dtype.type(np.iinfo(values.dtype).max)
    values = np.dstack([values, np.any(values != key, -1) * opaque])
  return source.Samples(values, "RGB" if header[9] & 2 else "L")


def _with_zlib_frame(deflated: bytes) -> bytes:
  """The PNG files in iOS apps have bare deflate data."""
  decoder, checksum = zlib.decompressobj(-15), 1
  for block in _inflated(decoder, deflated):
    checksum = zlib.adler32(block, checksum)
  end = checksum.to_bytes(4, "big") if decoder.eof else b""
  return b"\x78\x9c" + deflated[:len(deflated) - len(decoder.unused_data)] + end


def _from_apples(image: Image.Image) -> Image.Image:
  """Undoes the blue-first order and the premultiplied alpha of iOS's CgBI files."""
  if image.mode not in ("RGB", "RGBA"):
    return image
  blue, green, red, *alpha = image.split()
  return Image.merge("RGBa" if alpha else "RGB", [red, green, blue, *alpha]).convert(image.mode)


def encode(picture: pictures.Picture) -> bytes:
  """The contents of a PNG file with the picture, its colour space and its metadata.

  Pillow would copy all the pixels first, and writes no 16-bit colour.
  """
  pixels, kept, profile = picture.pixels, picture.metadata, picture.colour.get("iCCP")
  height, width, channels = pixels.shape
  chunks = {
      "IHDR": struct.pack(">IIBB3x", width, height, 8 * pixels.itemsize,
                          (0, 4, 2, 6)[channels - 1]),
      **{name: picture.colour.get(name) for name in pictures.COLOUR_CHUNK_SIZES},
      "iCCP": profile and b"ICC Profile\0\0" + zlib.compress(profile), "eXIf": kept.exif,
      "iTXt": kept.xmp and XMP_KEYWORD + bytes(5) + kept.xmp,
      "pHYs": kept.dpi and struct.pack(">IIB", *(round(dots / .0254) for dots in kept.dpi), 1)}
  # The next level takes half as long again, for a few percent of the bytes.
  output, deflater = io.BytesIO(), zlib.compressobj(2)
  output.writelines([SIGNATURE, *(_chunk(name, body) for name, body in chunks.items() if body)])
  for rows in pictures.bands(pixels):
    if body := deflater.compress(_filtered(pixels, rows)):
      output.write(_chunk("IDAT", body))
  output.write(_chunk("IDAT", deflater.flush()) + _chunk("IEND", b""))
  return output.getvalue()


def _filtered(pixels: np.ndarray, rows: slice) -> bytes:
  """The scanlines for those rows of `[height, width, channels]`, under Paeth's filter."""
  band = pixels[max(rows.start - 1, 0):rows.stop].astype(f">u{pixels.itemsize}", order="C")
  step = band.shape[2] * band.itemsize
  padded = np.zeros([len(band) + (rows.start == 0), step + band[0].nbytes], np.int16)
  padded[-len(band):, step:] = band.reshape(len(band), -1).view(np.uint8)
  corner = padded[:-1, :-step]
  left, above = padded[1:, :-step] - corner, padded[:-1, step:] - corner
  to_left, to_above, to_corner = abs(above), abs(left), abs(left + above)
  is_left = to_left <= np.minimum(to_above, to_corner)
  # Products with masks are several times as fast as `np.where`.
  guess = corner + left * is_left + above * (~is_left & (to_above <= to_corner))
  lines = np.full([len(guess), 1 + guess.shape[1]], _PAETH, np.uint8)
  lines[:, 1:] = padded[1:, step:] - guess
  return lines.tobytes()


def chunks_of(data: bytes) -> Iterator[tuple[str, bytes, bool]]:
  """Each chunk's name and contents, and whether its checksum is right."""
  place = len(SIGNATURE)
  while (name := data[place + 4:place + 8]).isalpha() and len(name) == 4:
    end = place + 8 + int.from_bytes(data[place:place + 4], "big")
    body = data[place + 8:end]
    yield name.decode(), body, data[end:end + 4] == _crc(name, body)
    if name == b"IEND":
      return
    place = end + 4


def _crc(name: bytes, body: bytes) -> bytes:
  return zlib.crc32(body, zlib.crc32(name)).to_bytes(4, "big")


def _chunk(name: str, body: bytes) -> bytes:
  return b"".join([len(body).to_bytes(4, "big"), name.encode(), body, _crc(name.encode(), body)])


def _note(name: str, body: bytes, header: bytes, result: source.Source, used: int) -> int:
  """Puts what a chunk says into `result`, and returns how much metadata it holds."""
  if name in ("iCCP", "tEXt", "zTXt", "iTXt"):
    keyword, body = _labelled(name, body, used)
    if name == "iCCP":
      result.info["icc_profile"] = body
    elif keyword in (XMP_KEYWORD, b"exif"):
      result.info["xmp" if keyword == XMP_KEYWORD else "exif"] = body
    elif keyword in (b"Raw profile type exif", b"Raw profile type APP1"):  # ImageMagick's.
      result.info.setdefault("exif", bytes.fromhex(body.split(b"\n", 3)[3].decode()))
    elif keyword in (b"Raw profile type icc", b"Raw profile type icm"):
      result.info.setdefault("icc_profile", bytes.fromhex(body.split(b"\n", 3)[3].decode()))
    elif keyword == b"Raw profile type xmp":
      result.info.setdefault("xmp", bytes.fromhex(body.split(b"\n", 3)[3].decode()))
    elif known := TEXTS.get(keyword.decode("latin-1")):
      result.info.setdefault("texts", {}).setdefault(known, []).append(body)
  elif name == "eXIf":
    result.info["exif"] = body
  elif name in pictures.COLOUR_CHUNK_SIZES:
    if len(body) != pictures.COLOUR_CHUNK_SIZES[name]:
      raise ValueError(name)
    result.info.setdefault("colour_chunks", {})[name] = body
  elif name == "sBIT":
    result.info["significant_bits"] = max(body[:3 if header[9] & 2 else 1])
  elif name == "tRNS" and header[9] in (0, 2):
    result.info["colour_key"] = _colour_key(body, header)
  elif name == "acTL" and int.from_bytes(body[:4], "big") > 1:
    result.losses.append(source.MORE_FRAMES)
  elif name == "gdAT":
    result.losses.append(source.GAIN_MAP)
  elif name[0].isupper() and name != "CgBI":  # A capital says that the picture depends on it.
    result.losses.append(source.unchecked(f"PNG with a {name} chunk"))
  else:
    return 0
  pictures.check_metadata_size(used + len(body))
  return len(body)


def _labelled(name: str, body: bytes, used: int) -> tuple[bytes, bytes]:
  """The keyword and the unpacked contents of a text or a profile."""
  keyword, _, rest = body.partition(b"\0")
  if name == "tEXt":
    return keyword, rest
  if name == "iTXt":
    is_packed, rest = rest[0], rest[2:].split(b"\0", 2)[2]
  else:
    is_packed, rest = True, rest[1:]
  if not is_packed:
    return keyword, rest
  decoder, blocks = zlib.decompressobj(), []
  for block in _inflated(decoder, rest):
    used += len(block)
    pictures.check_metadata_size(used)
    blocks.append(block)
  if not decoder.eof:
    raise ValueError(name)
  return keyword, b"".join(blocks)


def _inflated(decoder: "zlib._Decompress", data: bytes) -> Iterator[bytes]:
  """Yields `data` inflated, in blocks of at most a few megabytes."""
  for start in range(0, len(data), _BLOCK):
    if decoder.eof:
      return
    yield decoder.decompress(data[start:start + _BLOCK])


def _colour_key(body: bytes, header: bytes) -> Sequence[int]:
  """The transparent colour, on the scale of 8 bits unless the file has 16."""
  depth, count = header[8], CHANNELS[header[9]]
  top = 2 ** depth - 1
  return [(value & top) * max(255 // top, 1) for value in struct.unpack_from(f">{count}H", body)]


def _check_whole(header: bytes, stream: bytes, needs_end: bool) -> None:
  """Raises an `Error` if `stream` has too few rows, which Pillow would leave black."""
  width, height, depth, colour_type, _, _, is_interlaced = struct.unpack(">II5B", header)
  missing = 0
  for left, top, across, down in _ADAM7 if is_interlaced else [(0, 0, 1, 1)]:
    if bits := len(range(left, width, across)) * depth * CHANNELS[colour_type]:
      missing += len(range(top, height, down)) * (1 + (bits + 7) // 8)
  decoder = zlib.decompressobj()
  for block in _inflated(decoder, stream):
    missing -= len(block)
    if missing < 0:
      break
  if missing > 0 or (needs_end and not decoder.eof):
    raise errors.damaged("pixels are missing")
