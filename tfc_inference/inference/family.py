"""What the encoder and decoder need from a family of models."""

import abc
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
import tensorflow_compression as tfc

from tfc_inference.layers import stacks, tiles

# Pixels per row of y, in every family.
STRIDE = 16
Latents = Sequence[tf.Tensor]


class Quantizer(Protocol):
  """Rounding, or what stands in for it while the latents are refined."""

  def __call__(self, values: tf.Tensor) -> tf.Tensor:
    ...

  def side(self, values: tf.Tensor) -> tf.Tensor:
    """The same for hyper-latents, which a method may treat more gently."""

  def normal(self, like: tf.Tensor) -> tf.Tensor:
    """Standard normal noise in the shape of `like`."""


class Model(abc.ABC):
  """A trained model, ready to code images. `load_model` returns one.

  A family provides `analyze`, `bottleneck`, `write` and `read`. Latents are
  float32 `[batch, rows, columns, channels]` in units of the quantization step,
  and y comes first. A `setting` is what `self.setting` returned.

  Attributes:
    lambdas: The lambdas that the model was trained for.
    prior: The factorized prior of the last latent.
    strides: Pixels per row of each latent.
    context: How many pixels before and after a tile the latents can change the
      tile's cost. Multiples of `tiles.GRID`.
  """

  lambdas: Sequence[float]
  prior: tfc.DeepFactorized
  strides: Sequence[int] = (STRIDE, tiles.GRID)
  context = (2 * tiles.GRID, 3 * tiles.GRID)

  def __init__(self, analysis: Sequence[stacks.Conv],
               synthesis: Sequence[stacks.Conv],
               pixel_offset: tf.Tensor | float = 0.):
    self._analysis_convs = analysis
    self._synthesis_convs = synthesis
    self.pixel_offset = pixel_offset
    # Compiled loops and sibling models, kept here so that they go when the model goes.
    self.compiled: dict[object, Any] = {}

  def setting(self, lmbda: float) -> tf.Tensor:
    """An int32 that chooses the quantization steps for `lmbda`."""
    return tf.constant(0)

  @abc.abstractmethod
  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> Latents:
    """The amortized latents of a uint8 batch."""

  @abc.abstractmethod
  def bottleneck(self, latents: Latents, quantize: Quantizer,
                 setting: tf.Tensor) -> tuple[tf.Tensor, Latents]:
    """The synthesis's input, and the bits of each element of each latent.

    This must be differentiable, and call `quantize` on exactly the values that
    `write` rounds.
    """

  @abc.abstractmethod
  def write(self, latents: Latents, size: tuple[int, int], setting: tf.Tensor,
            extras: bytes) -> bytes:
    """The file for the latents of one image of height and width `size`."""

  @abc.abstractmethod
  def read(self, data: bytes) -> tuple[np.ndarray, bytes]:
    """The uint8 RGB pixels and the extras of a file, or an `Error`."""

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    """The transforms that a mean-scale model can start its training from."""
    return {"analysis": self._analysis_convs, "synthesis": self._synthesis_convs}

  def synthesis(self, dtype: tf.DType = tf.float32) -> "Synthesis":
    return Synthesis(stacks.Stack(self._synthesis_convs, dtype), self.pixel_offset)

  def _analyze_y(self, images: tf.Tensor, multiple: int) -> tf.Tensor:
    """Repeats the last row and column up to a `multiple`, and analyzes."""
    analysis = stacks.Stack(self._analysis_convs)

    def analyze(x: tf.Tensor) -> tf.Tensor:
      for axis in (1, 2):
        length = tf.shape(x)[axis]
        rows = tf.range(-(-length // multiple) * multiple)
        x = tf.gather(x, tf.minimum(rows, length - 1), axis=axis)
      return analysis(tf.cast(x, tf.float32) / 255. - self.pixel_offset)

    return tiles.apply(analyze, images, 1, STRIDE, tiles.GRID)


class Synthesis:
  """Maps y to float pixels in about 0..255."""

  def __init__(self, stack: stacks.Stack, pixel_offset: tf.Tensor | float):
    self._stack = stack
    self._pixel_offset = pixel_offset

  def __call__(self, y: tf.Tensor) -> tf.Tensor:
    return (self._stack(y) + self._pixel_offset) * 255.

  def pixels(self, y: tf.Tensor, height: int, width: int) -> tf.Tensor:
    """The uint8 image of a batch of one."""
    def to_uint8(y: tf.Tensor) -> tf.Tensor:
      return tf.saturate_cast(tf.round(self(y)), tf.uint8)
    return tiles.apply(to_uint8, y, STRIDE, 1, 2 * STRIDE)[0, :height, :width]


def fold(y: tf.Tensor, folded: tf.Tensor) -> tf.Tensor:
  """The hyper-analysis's input: y, without its sign in the `folded` channels."""
  return tf.where(tf.cast(folded, tf.bool), tf.abs(y), y)


def crop_like(parameters: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
  """Cuts off what the hyper-synthesis predicts beyond the edge of y."""
  return parameters[:, :tf.shape(y)[1], :tf.shape(y)[2]]
