"""Reads TIFF samples of any number, type and order.

Pillow unpacks the strips or tiles as if they were a gray picture of bytes, which it never
misreads, and NumPy does the rest.
"""

import dataclasses
import struct

import numpy as np
from PIL import ExifTags

from tfc_inference import errors
from tfc_inference.images import metadata, opening, pictures, source

_Tag = ExifTags.Base
# Those that know nothing of pixels: none, LZW, two of deflate, PackBits, LZMA and Zstandard.
COMPRESSIONS = (1, 5, 8, 32946, 32773, 34925, 50000)
_MODES = {0: "L", 1: "L", 2: "RGB", 5: "CMYK", 8: "LAB", 9: "LAB"}
_SIGNED_LAB = 8
_PREMULTIPLIED, _ALPHA = 1, 2
_DIFFERENCES, _FLOAT_DIFFERENCES = 2, 3
_MOST_SAMPLES = 64


def piece_tags(tags: metadata.TagDirectory) -> tuple[int, int]:
  """The tags of where the strips or tiles start, and of their lengths."""
  if _Tag.TileOffsets in tags:
    return _Tag.TileOffsets, _Tag.TileByteCounts
  return _Tag.StripOffsets, _Tag.StripByteCounts


@dataclasses.dataclass(frozen=True)
class Layout:
  """How a picture is stored. `piece` is the height and width of a strip or a tile."""

  size: tuple[int, int]
  kind: int | None
  samples: int
  bits: int
  number: str
  extras: tuple[int, ...]
  is_planar: bool
  compression: int
  is_tiled: bool
  piece: tuple[int, int]
  starts: tuple[int, ...]
  lengths: tuple[int, ...]

  @classmethod
  def of(cls, tags: metadata.TagDirectory) -> "Layout":
    def whole(tag: int) -> tuple[int, ...]:
      return tuple(map(int, tags.values(tag)))

    def one(tag: int, default: int) -> int:
      return (whole(tag) or [default])[0] or default

    height, width = one(_Tag.ImageLength, 0), one(_Tag.ImageWidth, 0)
    starts, lengths = map(whole, piece_tags(tags))
    if not (height and width and starts):
      raise errors.damaged("no pixels")
    pictures.check_size(height, width)
    samples, is_tiled = one(_Tag.SamplesPerPixel, 1), _Tag.TileWidth in tags
    if len(set(whole(_Tag.BitsPerSample)[:samples])) > 1:
      raise source.unsupported("TIFF whose channels differ in depth")
    piece = ((one(_Tag.TileLength, height), one(_Tag.TileWidth, width)) if is_tiled
             else (min(one(_Tag.RowsPerStrip, height), height), width))
    return cls((height, width), (*whole(_Tag.PhotometricInterpretation), None)[0], samples,
               one(_Tag.BitsPerSample, 1),
               {1: "u", 2: "i", 3: "f", 4: "u"}.get(one(_Tag.SampleFormat, 1), "complex"),
               whole(_Tag.ExtraSamples), samples > 1 and one(_Tag.PlanarConfiguration, 1) == 2,
               one(_Tag.Compression, 1), is_tiled, piece, starts, lengths)

  def __str__(self) -> str:
    return (f"{self.samples} x {self.bits} bits{' in planes' * self.is_planar}, colour model "
            f"{self.kind} and compression {self.compression}")

  @property
  def mode(self) -> str | None:
    return None if self.kind is None else _MODES.get(self.kind)

  @property
  def alpha_index(self) -> int | None:
    """Among the samples after the colours. One that the file does not describe is alpha."""
    if not self.extras:
      return 0 if self.samples == len(self.mode or "YCC") + 1 else None
    return next((index for index, extra in enumerate(self.extras) if extra), None)

  @property
  def has_alpha(self) -> bool:
    return self.alpha_index is not None

  @property
  def grid(self) -> tuple[int, int]:
    """Pieces down and across."""
    return -(-self.size[0] // self.piece[0]), -(-self.size[1] // self.piece[1])

  @property
  def is_plain(self) -> bool:
    """Whether `read` takes it."""
    return (self.mode is not None and len(self.mode) <= self.samples <= _MOST_SAMPLES
            and self.bits in (8, 16, 32, 64) and self.compression in COMPRESSIONS
            and self.number != "complex" and (self.number, self.bits) != ("f", 8)
            and (self.mode != "LAB" or (self.number != "f" and self.bits <= 16)))


def check_pieces(layout: Layout, file_size: int) -> None:
  """Pillow leaves black what an uncompressed file has no strip for."""
  count = layout.grid[0] * layout.grid[1] * (layout.samples if layout.is_planar else 1)
  if layout.compression != 1:
    return
  if sum(0 < start < file_size for start in layout.starts[:count]) < count:
    raise errors.damaged("pixels are missing")
  # Without their lengths, it reads on into whatever follows.
  bits = layout.size[0] * layout.size[1] * layout.samples * layout.bits
  if layout.mode and len(layout.lengths) > 1 and sum(layout.lengths) < bits // 8:
    raise errors.damaged("pixels are missing")


def read(tags: metadata.TagDirectory, layout: Layout) -> source.Samples:
  mode, alpha = layout.mode or "L", layout.alpha_index
  wanted = list(range(len(mode)))
  if alpha is not None and len(mode) + alpha < layout.samples:
    wanted.append(len(mode) + alpha)
  if layout.is_planar:
    values = np.dstack([_plane(tags, layout, index, 1) for index in wanted])
  else:
    values = _plane(tags, layout, 0, layout.samples)[..., wanted]
  if layout.kind == _SIGNED_LAB:
    values = values.view(f"u{values.itemsize}")
    values[..., 1:3] ^= 1 << (layout.bits - 1)
  is_premultiplied = bool(layout.extras) and layout.extras[alpha or 0] == _PREMULTIPLIED
  return source.Samples(values, mode, 0 if is_premultiplied else None)


def _plane(tags: metadata.TagDirectory, layout: Layout, index: int, samples: int) -> np.ndarray:
  (down, across), (rows, columns), (height, width) = layout.grid, layout.piece, layout.size
  pictures.check_size(rows, columns)
  size, pieces = layout.bits // 8, slice(index * down * across, (index + 1) * down * across)
  all_rows = down * across * rows if layout.is_tiled else height
  starts, lengths = layout.starts[pieces], layout.lengths[pieces]
  if len(starts) < down * across:
    raise errors.damaged("pixels are missing")
  data = _unpacked(tags, {
      _Tag.ImageWidth: [columns * samples * size], _Tag.ImageLength: [all_rows],
      _Tag.BitsPerSample: [8], _Tag.Compression: [layout.compression],
      _Tag.PhotometricInterpretation: [1], _Tag.FillOrder: [int(tags.get(_Tag.FillOrder) or 1)],
      _Tag.StripOffsets: list(starts), _Tag.RowsPerStrip: [rows],
      _Tag.StripByteCounts: list(lengths) or [len(tags.data) - start for start in starts]})
  predictor = tags.get(_Tag.Predictor) if layout.compression not in (1, 32773) else 1
  if predictor == _FLOAT_DIFFERENCES:  # Of bytes, and the highest of a whole row come first.
    data = data.reshape(all_rows, -1, samples).cumsum(1, np.uint8).reshape(all_rows, size, -1)
    words = np.ascontiguousarray(data.swapaxes(1, 2)).view(f">u{size}")
  elif predictor in (None, 1, _DIFFERENCES):
    words = data.view(f"{tags.order}u{size}")
  else:
    raise source.unsupported(f"TIFF with predictor {predictor}")
  words = words.reshape(all_rows, columns, samples).astype(f"u{size}", copy=False)
  if predictor == _DIFFERENCES:
    words = words.cumsum(1, words.dtype)
  if layout.is_tiled:
    words = words.reshape(down, across, rows, columns, samples).swapaxes(1, 2).reshape(
        down * rows, across * columns, samples)
  return words.view(f"{layout.number}{size}")[:height, :width]


def _unpacked(tags: metadata.TagDirectory, entries: dict[ExifTags.Base, list[int]]) -> np.ndarray:
  """The pixels of the file, if it had these tags alone."""
  end = len(tags.data)
  if end >= 2 ** 32 - 2 ** 24:
    raise source.unsupported("TIFF of this layout and over 4 GB")
  table, lists = struct.pack("<H", len(entries)), b""
  for tag, values in sorted(entries.items()):
    table += struct.pack("<HHII", tag, 4, len(values),
                         values[0] if len(values) == 1 else end + len(lists))
    lists += struct.pack(f"<{len(values)}I", *values)
  data = b"".join([b"II*\0", struct.pack("<I", end + len(lists)), memoryview(tags.data)[8:], lists,
                   table, bytes(4)])
  if any(start + length > end for start, length in zip(
      entries[_Tag.StripOffsets], entries[_Tag.StripByteCounts], strict=False)):
    raise errors.damaged("pixels are missing")
  with opening.header(data, check_size=False) as image:
    opening.load(image)
    return np.asarray(image)
