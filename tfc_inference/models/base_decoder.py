"""What the decoders of all our models share: rate levels, and the container."""

import abc
import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from tfc_inference import errors
from tfc_inference.format import container, lossless, planes, summary, webp
from tfc_inference.format import extras as extras_lib
from tfc_inference.format import grain as grain_lib
from tfc_inference.format.container import Kind
from tfc_inference.models import weights
from tfc_inference.networks import backends, fixed_point, tiles
from tfc_inference.networks.backends import Array

# A height and a width. These and a rate index are integers, or in a graph int32 tensors.
Size = Sequence[Array]


class Decoder(abc.ABC):
  """Reads the files of one model, to the same symbols on any machine and on either backend.

  On tensors it also makes up the functions of a SavedModel.

  Attributes:
    string_counts: How many strings each kind of file has that this model reads.
    receptive_field: How many pixels past its own a y can change.
  """

  string_counts: ClassVar[Mapping[Kind, int]]
  receptive_field: int

  def __init__(self, source: weights.Weights, arrays: Mapping[str, Array] | None = None):
    """Runs on the backend of `arrays`, if those are given to stand for the ones of `source`."""
    self.weights = source
    self.arrays = arrays or source.arrays
    self.backend = backends.of(next(iter(self.arrays.values())))

  @abc.abstractmethod
  def decode_latents(self, strings: Sequence[Array], size: Size, rate_index: Array) -> Array:
    """The input of `synthesize`, from the strings of a lossy file."""

  @abc.abstractmethod
  def synthesize(self, y: Array, rate_index: Array) -> Array:
    """Float pixels in about 0..255."""

  def coding(self, size: Size) -> contextlib.AbstractContextManager[None]:
    """Surrounds the work on one image."""
    return self.backend.coding(size[0] * size[1])

  def decode_pixels(self, strings: Sequence[Array], size: Size, rate_index: Array) -> Array:
    return self.pixels(self.decode_latents(strings, size, rate_index), size, rate_index)

  def pixels(self, y: Array, size: Size, rate_index: Array) -> Array:
    """The uint8 RGB image."""
    return tiles.apply(lambda y: self.backend.to_pixels(self.synthesize(y, rate_index)), y,
                       tiles.STRIDE, 1, self.receptive_field)[0, :size[0], :size[1]]

  def add_grain(self, grain: grain_lib.Grain, rgb: np.ndarray) -> None:
    """Changes uint8 `[height, width, 3]` in place."""
    grain.add_to(rgb)

  def open(self, data: bytes) -> container.Bitstream:
    """Returns the parts of a file that is whole and is for this model, or raises an `Error`."""
    if summary.is_foreign(data):
      raise errors.Error("the file comes from one of TFC's own models; give that "
                         "model with --model_path")
    header, strings, extras = container.unseal(data)
    if header.fingerprint != self.weights.fingerprint:
      raise errors.Error(
          f"the file needs model {header.fingerprint:08x} and this is model "
          f"{self.weights.fingerprint:08x}; give the one that compressed it with "
          "--model_path")
    file = self.wrap(header.kind, strings, (header.height, header.width), header.rate_index, extras)
    if header.version != file.version or (
        file.version > self.weights.config.version and Kind.MIXED not in self.string_counts):
      raise errors.damaged("bad header")
    for each in filter(None, [file, extras_lib.lossy_alpha(file)]):
      self._check(each)
    return file

  def _check(self, file: container.Bitstream) -> None:
    """What can be told without decoding."""
    levels = len(self.weights.config.lambdas)
    if (len(file.strings) != self.string_counts.get(Kind(file.kind))
        or not 0 <= file.rate_index <= container.INDEXES_PER_LEVEL * (levels - 1)):
      raise errors.damaged("bad header")
    if file.kind in container.WITH_LAYER:
      webp.check(file.strings[-1], *file.size, with_alpha=file.kind == Kind.MIXED)

  def wrap(self, kind: int, strings: Sequence[bytes], size: tuple[int, int], rate_index: int,
           extras: bytes) -> container.Bitstream:
    """Returns this model's file of strings that are already coded."""
    return container.Bitstream(self.weights.fingerprint, self.weights.config.version, kind, strings,
                               size, rate_index, extras)

  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    """Returns the pixels and the extras of a file, as `extras.restore` takes them."""
    extras_lib.check(file := self.open(data))
    if alpha := extras_lib.lossy_alpha(file):
      plane = extras_lib.gray(self._pixels_of(alpha))
      return np.dstack([self._pixels_of(file), plane]), file.extras
    return self._pixels_of(file), file.extras

  def _pixels_of(self, file: container.Bitstream) -> np.ndarray:
    if file.kind == Kind.LOSSLESS:
      return lossless.decode(file.strings[0], *file.size)
    if file.kind == Kind.LOSSLESS_16:
      return planes.decode_16_bits(file.strings[0], *file.size)
    if file.kind in (Kind.EXACT, Kind.SCREEN):
      return webp.decode(file.strings[0], *file.size)
    with self.coding(file.size):
      rgb = np.asarray(self.decode_pixels(file.strings, file.size, file.rate_index))
    if grain := extras_lib.grain(file):
      self.add_grain(grain, rgb := np.require(rgb, requirements="W"))
    if file.kind == Kind.MIXED:
      return webp.laid_over(webp.decode(file.strings[-1], *file.size), rgb)
    return rgb

  @functools.cached_property
  def y_tables(self) -> Any:
    return self.backend.tables(weights.group(self.arrays, "y_tables"))

  def between_levels(self, name: str, rate_index: Array) -> Array:
    """A fixed-point table's row for a rate index among the rate levels, exactly."""
    backend, last = self.backend, len(self.weights.config.lambdas) - 1
    parts = container.INDEXES_PER_LEVEL
    below, beyond = rate_index // parts, rate_index % parts
    # Under XLA a slice would make the position a constant, and compile for each.
    first, second = (backend.cast(backend.gather(self.arrays[name], level), "float64")
                     for level in (below, backend.minimum(below + 1, last)))
    return first + backend.floor((second - first) * backend.cast(beyond, "float64") / parts)

  def nearest_scale(self, above_lowest: Array) -> Array:
    """The index of a scale, from the fixed-point log of its ratio to the smallest."""
    backend = self.backend
    gain = backend.cast(self.arrays["index_gain"], "float64") / fixed_point.ONE ** 2
    indexes = backend.floor(fixed_point.clip(above_lowest) * gain + .5)
    return backend.cast(backend.clip(indexes, 0, self.weights.config.num_scales - 1), "int32")


def positions_along(pixels: Array, stride: int) -> Array:
  return -(-pixels // stride)
