"""Film grain: noise in two bands of frequencies, whose strength a file gives on a coarse grid.

It is all integer arithmetic on a pixel's position, so it is the same on every machine and in every
tile. docs/file-format.md specifies it.
"""

import dataclasses
import math
import zlib

import numpy as np

from tfc_inference import errors
from tfc_inference.images import pictures

# The base-2 logarithms of the pixels between two nodes that a file may have.
SHIFTS = range(4, 8)
# At level n, a band has a standard deviation of n * n / 16 in 0..255.
LEVELS = 16
# The fine and the coarse band's 5x5 filters, by the distances down and across. Each gives noise
# with a standard deviation of about 4096, and stays within 16 bits.
_FILTERS = (((26, -4, -1), (-4, -2, 0), (-1, 0, 0)), ((14, 10, -2), (10, 5, -3), (-2, -3, -2)))
_RADIUS = 2


@dataclasses.dataclass(frozen=True)
class Grain:
  """How much noise each band has, at nodes that lie `2 ** shift` pixels apart.

  Attributes:
    levels: uint8 `[2, nodes down, nodes across]`, below `LEVELS`. The fine band comes first.
  """

  shift: int
  levels: np.ndarray

  def to_record(self) -> bytes:
    differences = np.diff(self.levels.ravel(), prepend=np.uint8(0)) % LEVELS
    packer = zlib.compressobj(9, strategy=zlib.Z_RLE)
    return bytes([self.shift]) + packer.compress(differences.tobytes()) + packer.flush()

  @classmethod
  def from_record(cls, record: bytes, height: int, width: int) -> "Grain":
    if not record or record[0] not in SHIFTS:
      raise errors.damaged("bad grain")
    shape = len(_FILTERS), nodes_along(height, record[0]), nodes_along(width, record[0])
    unpacker = zlib.decompressobj()
    try:
      differences = np.frombuffer(unpacker.decompress(record[1:], math.prod(shape) + 1), np.uint8)
    except zlib.error as error:
      raise errors.damaged("bad grain") from error
    if len(differences) != math.prod(shape) or not unpacker.eof or unpacker.unused_data:
      raise errors.damaged("bad grain")
    return cls(record[0], differences.cumsum(dtype=np.uint8).reshape(shape) % LEVELS)

  @property
  def seed(self) -> int:
    """Differs between images, so that a slide show has no pattern that stands still."""
    return zlib.adler32(self.levels.tobytes())

  def add_to(self, rgb: np.ndarray) -> None:
    """Adds the same noise to each colour of uint8 `[height, width, 3]`, in place."""
    height, width, _ = rgb.shape
    squares, seed = np.square(self.levels, dtype=np.int32), self.seed
    across = _interpolated(squares, np.arange(width), self.shift, axis=2)
    for band in pictures.bands(rgb):
      rows = np.arange(*band.indices(height))
      strengths = _interpolated(across, rows, self.shift, axis=1) >> 2 * self.shift - 4
      noise = (strengths * _noise(rows, width, seed)).sum(0, np.int32)
      change = (noise + 2 ** 19 >> 20).astype(np.int16)
      for colour in np.moveaxis(rgb[band], -1, 0):
        colour[:] = (colour + change).clip(0, 255)


def nodes_along(pixels: int, shift: int) -> int:
  """The first node is on the first pixel, and the last is past the last."""
  return (pixels - 1 >> shift) + 2


def _interpolated(nodes: np.ndarray, places: np.ndarray, shift: int, axis: int) -> np.ndarray:
  """Linear along one axis, and times `2 ** shift`."""
  before, past = np.divmod(places.astype(np.int32), 1 << shift)
  first, second = (nodes.take(index, axis) for index in (before, before + 1))
  return (first << shift) + (second - first) * past.reshape(-1, *[1] * (nodes.ndim - 1 - axis))


def _noise(rows: np.ndarray, width: int, seed: int) -> np.ndarray:
  """Returns int16 `[2, rows, width]`: both bands of these consecutive rows."""
  stride = width + 2 * _RADIUS
  words = np.arange(rows[0] * stride, (rows[-1] + 1 + 2 * _RADIUS) * stride, dtype=np.uint32)
  words = _hashed(words + np.uint32(seed)).reshape(-1, stride)
  return np.stack([_filtered(2 * (words >> 8 * byte & 255).astype(np.int16) - 255, taps)
                   for byte, taps in enumerate(_FILTERS)])


def _hashed(words: np.ndarray) -> np.ndarray:
  """MurmurHash3's finalizer."""
  words = (words ^ words >> 16) * np.uint32(0x85ebca6b)
  words = (words ^ words >> 13) * np.uint32(0xc2b2ae35)
  return words ^ words >> 16


def _filtered(white: np.ndarray, taps: tuple[tuple[int, int, int], ...]) -> np.ndarray:
  """A symmetric 5x5 filter, which takes two rows and columns off each edge."""
  by_distance = white[2:-2], white[1:-3] + white[3:-1], white[:-4] + white[4:]
  own, near, far = (a * by_distance[0] + b * by_distance[1] + c * by_distance[2]
                    for a, b, c in taps)
  return own[:, 2:-2] + near[:, 1:-3] + near[:, 3:-1] + far[:, :-4] + far[:, 4:]
