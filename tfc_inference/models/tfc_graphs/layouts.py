"""Lays a decoder's tensors of symbols over the image, as the search needs its latents."""

import abc
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tfc_inference.models.tfc_graphs import decoder as decoder_lib
from tfc_inference.models.tfc_graphs import programs, sizes
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

Tensors = programs.Tensors


class Layout(abc.ABC):
  """For one image at a time. There is a latent for each coder, and there may be one more.

  Attributes:
    strides: Pixels per row of each.
  """

  strides: Sequence[int]

  @abc.abstractmethod
  def pack(self, parts: Tensors, tensors: Tensors, size: Sequence[int]) -> Tensors:
    """The latents, from one part for each coder, in the shape of its symbols, and their file."""

  @abc.abstractmethod
  def unpack(self, latents: Tensors) -> tuple[Tensors, Tensors]:
    """The parts, and tensors that stand for those of a file. Their strings are empty."""

  @abc.abstractmethod
  def like(self, parts: Tensors, latents: Tensors) -> Tensors:
    """Parts, such as their bits, in the shapes of the latents."""


@dataclasses.dataclass(frozen=True)
class Grid(Layout):
  """Each coder has rows and columns, so any window of the latents is an image of its own.

  Attributes:
    shapes: Of each coder's symbols.
    numbers: For each tensor of a file: its values, or the count of its strings.
    example: The tensors of one file.
  """

  shapes: Sequence[sizes.Law]
  numbers: dict[int, sizes.Law]
  example: Tensors

  @classmethod
  def find(cls, decoder: decoder_lib.Decoder, known: sizes.Sizes) -> "Grid | None":
    # A window would get other dither than its part of the image does.
    is_dithered = any("Random" in node.op for node in decoder.flows.order)
    if is_dithered or known.of_content - decoder.checksums.keys():
      return None
    for base, pair in known.probes():
      numbers = known.laws_at(base, pair) | {
          place: sizes.Law.fit(base, [len(small)], [len(large)])
          for place, (small, large) in enumerate(zip(*pair, strict=True))
          if small.dtype == tf.string}
      if not all(numbers.values()):
        continue
      shapes = [sizes.Law.fit(base, small.shape.as_list(), large.shape.as_list())
                for small, large in zip(*map(decoder.symbols, pair), strict=True)]
      if all(shapes):
        laws = list(filter(None, shapes))
        if all(map(_has_square_cells, laws)):
          return cls(laws, {place: law for place, law in numbers.items() if law}, pair[0])
        break
    return None

  def __post_init__(self) -> None:
    own = [law.base // int(law.units[_axes(law)[0]]) for law in self.shapes]
    object.__setattr__(self, "strides", tuple(sorted(own)))

  @property
  def _order(self) -> list[int]:
    """The finest latents come first."""
    return sorted(range(len(self.shapes)),
                  key=lambda number: -self.shapes[number].units[_axes(self.shapes[number])[0]])

  def pack(self, parts: Tensors, tensors: Tensors, size: Sequence[int]) -> Tensors:
    return self.like(parts, ())

  def like(self, parts: Tensors, latents: Tensors) -> Tensors:
    result = []
    for number in self._order:
      law, axes = self.shapes[number], _axes(self.shapes[number])
      part = parts[number] if _is_in_order(axes, law) else tf.transpose(parts[number], axes)
      rows, columns = (tf.shape(parts[number])[axis] for axis in axes[:2])
      result.append(tf.reshape(part, [1, rows, columns, int(law.units[axes[2:]].prod())]))
    return result

  def unpack(self, latents: Tensors) -> tuple[Tensors, Tensors]:
    parts = {}
    for number, latent in zip(self._order, latents, strict=True):
      law, axes = self.shapes[number], _axes(self.shapes[number])
      shape = [tf.shape(latent)[1], tf.shape(latent)[2], *law.units[axes[2:]].tolist()]
      back = np.argsort(axes).tolist()
      if _is_in_order(axes, law):
        parts[number] = tf.reshape(latent, [shape[axis] for axis in back])
      else:
        parts[number] = tf.transpose(tf.reshape(latent, shape), back)
    return [parts[number] for number in sorted(parts)], self.tensors_under(latents[0])

  def tensors_under(self, y: tf.Tensor) -> Tensors:
    """For the image that fills the grid of `y`."""
    size = tf.unstack(tf.shape(y)[1:3] * self.strides[0])
    result = list(self.example)
    for place, law in self.numbers.items():
      is_strings = result[place].dtype == tf.string
      if np.any(law.growths > 1):
        result[place] = tf.fill(law.at(*size), b"") if is_strings else law.at(*size)
    return result


def _axes(law: sizes.Law) -> list[int]:
  """Those of the rows and the columns, and then the others."""
  return sorted(range(len(law.units)), key=lambda axis: {sizes.TALLER: 0, sizes.WIDER: 1}.get(
      int(law.growths[axis]), 2))


def _is_in_order(axes: Sequence[int], law: sizes.Law) -> bool:
  long = [axis for axis in axes if law.units[axis] * law.growths[axis] > 1]
  return long == sorted(long)


def _has_square_cells(law: sizes.Law) -> bool:
  sides = law.units[law.growths > 1]
  return (sorted(law.growths[law.growths > 1]) == [sizes.TALLER, sizes.WIDER]
          and sides[0] == sides[1] and law.base % sides[0] == 0)


class Flat(Layout):
  """For any other model. Symbols fill a grid in their order, so it cannot be cut into windows.

  The last latent costs no bits. It carries the numbers of the file and the shapes of the symbols.
  """

  def __init__(self, symbols: Tensors, example: Tensors):
    """Takes those of one image."""
    self.strides = (interface.STRIDE,) * (len(symbols) + 1)
    self._example = example
    self._lengths = [*(each.shape.rank for each in symbols),
                     *(1 if each.dtype == tf.string else len(each) for each in example)]

  def pack(self, parts: Tensors, tensors: Tensors, size: Sequence[int]) -> Tensors:
    grid = [1, *(-(-side // interface.STRIDE) for side in size)]
    carried = tf.concat([tf.cast(each, tf.float32) for each in (
        *map(tf.shape, parts),
        *(tf.shape(each) if each.dtype == tf.string else each for each in tensors))], 0)
    shapes = [[*grid, -(-int(tf.size(part)) // math.prod(grid))] for part in parts]
    return [*map(_filled, parts, shapes), tf.broadcast_to(carried, [*grid, len(carried)])]

  def like(self, parts: Tensors, latents: Tensors) -> Tensors:
    return [*map(_filled, parts, map(tf.shape, latents)), tf.zeros_like(latents[-1])]

  def unpack(self, latents: Tensors) -> tuple[Tensors, Tensors]:
    carried = tf.split(tf.stop_gradient(latents[-1][0, 0, 0]), self._lengths)
    shapes = [tf.cast(each, tf.int32) for each in carried[:len(latents) - 1]]
    parts = [tf.reshape(tf.reshape(latent, [-1])[:tf.reduce_prod(shape)], shape)
             for latent, shape in zip(latents, shapes, strict=False)]
    return parts, [tf.fill(tf.cast(own, tf.int32), b"") if like.dtype == tf.string
                   else tf.cast(own, like.dtype)
                   for own, like in zip(carried[len(shapes):], self._example, strict=True)]


def _filled(part: tf.Tensor, shape: Sequence[int] | tf.Tensor) -> tf.Tensor:
  spare = tf.reduce_prod(shape) - tf.size(part)
  return tf.reshape(tf.pad(tf.reshape(part, [-1]), [[0, spare]]), shape)
