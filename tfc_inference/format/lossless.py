"""The PNG inside a lossless file. A SavedModel can decode no better lossless format."""

import io
import struct
import zlib
from collections.abc import Iterator

import numpy as np
from PIL import Image, PngImagePlugin

from tfc_inference import errors
from tfc_inference.images import pictures
from tfc_inference.images import png as png_files

# The estimate reads about this many pixels, in runs of rows from all over the picture.
_SAMPLE_PIXELS = 2 ** 16
_SAMPLE_RUN = 4
# Where the chunk after the header starts.
_FIRST_CHUNK = 33
# Of bytes after the last row, no more than this many are looked at.
_MOST_SURPLUS = 2 ** 20
# So many pixels are converted at a time, since Pillow would copy a whole image twice.
_BAND_PIXELS = 2 ** 20


def may_fit(picture: pictures.Picture, size: float) -> bool:
  """Whether `encode` has a chance of `size` bytes. It spares a photo the attempt."""
  height, width = picture.size
  period = max(height * width // _SAMPLE_PIXELS, 1) * _SAMPLE_RUN
  if not picture.is_gray and Image.fromarray(picture.pixels).getcolors(256):
    return True
  rows = picture.pixels[np.arange(height) % period < _SAMPLE_RUN]
  # What repeats down the picture is free in the whole, and the sample does not show that.
  fresh = np.any(picture.pixels[1:] != picture.pixels[:-1], (1, 2)).mean() if height > 1 else 1
  sizes = (len(zlib.compress(plane.tobytes(), 1)) for plane in (rows, np.diff(rows, axis=1)))
  estimate = min(sizes) * height / len(rows) * fresh
  # The estimate is far too high only for what packs well. Larger factors would cost photos
  # a futile attempt, and smaller ones would cost drawings their lossless file.
  return estimate < size * (4 if estimate < height * width / 2 else 1.6) + 1024


def encode(picture: pictures.Picture) -> bytes:
  """The smallest of the forms that hold these pixels, with no metadata."""
  return min(map(_png, _forms(picture)), key=len)


def decode(png: bytes, height: int, width: int) -> np.ndarray:
  """RGB, or RGBA if the PNG has alpha."""
  if png[12:24] != b"IHDR" + struct.pack(">II", width, height) or not _is_sound(png):
    raise errors.damaged("bad lossless data")
  try:
    # Not `Image.open`, whose limit on pixels is for the caller to apply.
    image = PngImagePlugin.PngImageFile(io.BytesIO(png))
    mode = "RGBA" if has_alpha(png) else "RGB"
    pixels, rows = np.empty((height, width, len(mode)), np.uint8), max(_BAND_PIXELS // width, 1)
    for top in range(0, height, rows):
      pixels[top:top + rows] = image.crop((0, top, width, min(top + rows, height))).convert(mode)
    return pixels
  except (OSError, SyntaxError, ValueError) as error:
    raise errors.damaged("bad lossless data") from error


def has_alpha(png: bytes) -> bool:
  # `encode` writes nothing between a palette and its transparency.
  after_palette = _FIRST_CHUNK + 12 + int.from_bytes(png[_FIRST_CHUNK:_FIRST_CHUNK + 4], "big")
  return png[25:26] in (b"\4", b"\6") or png[after_palette + 4:after_palette + 8] == b"tRNS"


def _is_sound(data: bytes) -> bool:
  """Whether libpng, which a SavedModel decodes with, would take it. Pillow overlooks more."""
  chunks: dict[str, list[bytes]] = {}
  for name, body, is_intact in png_files.chunks_of(data):
    if name[0].isupper() and not (is_intact and name in ("IHDR", "PLTE", "IDAT", "IEND")):
      return False
    chunks.setdefault(name, []).append(body)
  if "IEND" not in chunks or len(chunks["IHDR"][0]) != 13:
    return False
  width, height, depth, kind, *methods = struct.unpack(">II5B", chunks["IHDR"][0])
  # `encode` never interlaces.
  if any(methods) or kind not in png_files.CHANNELS or (kind == 3 and "PLTE" not in chunks):
    return False
  return _has_rows(b"".join(chunks.get("IDAT", ())),
                   height * (1 + -(-width * depth * png_files.CHANNELS[kind] // 8)))


def _has_rows(stream: bytes, size: int) -> bool:
  inflater, is_full = zlib.decompressobj(0), False
  try:
    while size and (rows := inflater.decompress(stream, min(size, 16 * _BAND_PIXELS))):
      stream, size = inflater.unconsumed_tail, size - len(rows)
    is_full = not size
    surplus = inflater.decompress(stream, _MOST_SURPLUS)
  except zlib.error:
    return is_full  # After the last row, libpng only warns.
  return is_full and (inflater.eof or len(surplus) == _MOST_SURPLUS)


def _forms(picture: pictures.Picture) -> Iterator[Image.Image]:
  whole = Image.fromarray(picture.to_array())
  yield whole
  counted = whole.convert("RGBA").getcolors(256)
  if counted is None:
    return
  colours = np.array([colour for _, colour in sorted(counted, reverse=True)], np.uint8)
  if whole.mode == "L" and np.isin(colours, (0, 255)).all():
    yield whole.convert("1")
  if picture.alpha is not None and picture.alpha.min() == 255:
    return  # A palette would lose the channel.
  values = np.asarray(whole.convert("RGBA")).view(np.uint32)[..., 0]
  # Which order of the palette packs best depends on the picture.
  for palette in (colours, colours[np.argsort(colours.sum(1), kind="stable")],
                  *([] if picture.palette is None else [picture.palette])):
    keys = np.ascontiguousarray(palette).view(np.uint32)[:, 0]
    if np.isin(colours.view(np.uint32), keys).all():
      order = np.argsort(keys, kind="stable").astype(np.uint8)
      image = Image.fromarray(order[np.searchsorted(keys[order], values)])
      image.putpalette(palette[:, :3].tobytes())
      if picture.alpha is not None:
        image.info["transparency"] = palette[:, 3].tobytes().rstrip(b"\xff") or b"\xff"
      yield image


def _png(image: Image.Image) -> bytes:
  output = io.BytesIO()
  image.save(output, "PNG", optimize=True)
  return output.getvalue()
