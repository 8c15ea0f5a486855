"""The rate-distortion cost of images under a model, whole or tile by tile.

The cost is in bits: rate plus lambda times the squared error of a pixel's mean
channel, summed over pixels.
"""

from typing import NamedTuple

import tensorflow as tf

from tfc_inference.inference import family, loop, rounding
from tfc_inference.layers import tiles


class Inputs(NamedTuple):
  images: tf.Tensor
  setting: tf.Tensor
  lmbda: tf.Tensor
  # Top, left, bottom and right of each tile.
  boxes: tf.Tensor

  @classmethod
  def of(cls, images: tf.Tensor, setting: tf.Tensor, lmbda: float) -> "Inputs":
    return cls(images, setting, tf.constant(lmbda, tf.float32),
               tf.constant(tiles.boxes(*images.shape[1:3])))


class WholeImage(loop.Objective):
  """Synthesizes in `dtype`. Everything else is float32."""

  is_batched = True

  def __init__(self, model: family.Model, dtype: tf.DType):
    self._model = model
    self._synthesis = model.synthesis(dtype)

  def cost(self, latents: loop.Latents, quantize: rounding.Quantizer,
           inputs: Inputs) -> tf.Tensor:
    y_hat, bits = self._model.bottleneck(latents, quantize, inputs.setting)
    return _total(bits, self._synthesis(y_hat, inputs.setting, None), inputs.images, inputs.lmbda)


class Tiled(WholeImage):
  """The same cost and gradient, with one tile's activations in memory at a time.

  Each tile pays for its own latents and pixels, and sees all the latents that
  can change that price. So the tiles' costs add up to the image's.
  """

  def cost(self, latents: loop.Latents, quantize: rounding.Quantizer,
           inputs: Inputs) -> tf.Tensor:
    def add_tile(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
      origin, windows = self._windows(latents, inputs.boxes[index])
      cost = self._tile_cost(windows, origin, index, quantize, inputs)
      return index + 1, tf.ensure_shape(total + cost, total.shape)

    return tf.while_loop(lambda index, _: index < tf.shape(inputs.boxes)[0], add_tile,
                         (0, tf.zeros(tf.shape(inputs.images)[:1])),
                         parallel_iterations=1)[1]

  def gradient(self, latents: loop.Latents, quantize: rounding.Quantizer,
               inputs: Inputs) -> tuple[tf.Tensor, loop.Latents]:
    def add_tile(index: tf.Tensor, total: tf.Tensor,
                 sums: loop.Latents) -> tuple[tf.Tensor, tf.Tensor, loop.Latents]:
      origin, windows = self._windows(latents, inputs.boxes[index])
      with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(windows)
        cost = self._tile_cost(windows, origin, index, quantize, inputs)
      sums = [_add_at(whole, part, origin // stride) for whole, part, stride in zip(
          sums, tape.gradient(cost, windows), self._model.strides, strict=True)]
      return index + 1, tf.ensure_shape(total + cost, total.shape), sums

    return tf.while_loop(lambda index, *_: index < tf.shape(inputs.boxes)[0], add_tile,
                         (0, tf.zeros(tf.shape(inputs.images)[:1]),
                          [tf.zeros_like(latent) for latent in latents]),
                         parallel_iterations=1)[1:]

  def _windows(self, latents: loop.Latents,
               box: tf.Tensor) -> tuple[tf.Tensor, loop.Latents]:
    before, after = 2 * tiles.GRID, 3 * tiles.GRID
    origin = tf.maximum(box[:2] - before, 0)
    end = _round_up(box[2:], tiles.GRID) + after
    return origin, [_cut(latent, origin, end, stride) for latent, stride
                    in zip(latents, self._model.strides, strict=True)]

  def _tile_cost(self, windows: loop.Latents, origin: tf.Tensor, index: tf.Tensor,
                 quantize: rounding.Quantizer, inputs: Inputs) -> tf.Tensor:
    box = inputs.boxes[index]
    start, end = box[:2] - origin, box[2:] - origin
    y_hat, bits = self._model.bottleneck(windows, quantize.fork(index), inputs.setting)
    bits = [_cut(part, start, _round_up(end, tiles.GRID), stride)
            for part, stride in zip(bits, self._model.strides, strict=True)]
    # A pixel depends on one row of y before its own, and two after.
    y_start = tf.maximum(start - family.STRIDE, 0)
    pixels = self._synthesis(_cut(y_hat, y_start, end + 2 * family.STRIDE, family.STRIDE),
                             inputs.setting, None)
    return _total(bits, _cut(pixels, start - y_start, end - y_start, 1),
                  _cut(inputs.images, box[:2], box[2:], 1), inputs.lmbda)


def _total(bits: loop.Latents, pixels: tf.Tensor, images: tf.Tensor,
           lmbda: tf.Tensor) -> tf.Tensor:
  pixels = family.crop_like(pixels, images)
  # The decoder clips, so an overshoot costs nothing more.
  overshoot = tf.stop_gradient(pixels - tf.clip_by_value(pixels, 0., 255.))
  squares = tf.math.squared_difference(pixels, tf.cast(images, tf.float32) + overshoot)
  return (tf.add_n([tf.reduce_sum(part, [1, 2, 3]) for part in bits])
          + lmbda / 3 * tf.reduce_sum(squares, [1, 2, 3]))


def _round_up(pixels: tf.Tensor, multiple: int) -> tf.Tensor:
  return -(-pixels // multiple) * multiple


def _cut(x: tf.Tensor, start: tf.Tensor, end: tf.Tensor, stride: int) -> tf.Tensor:
  start, end = start // stride, -(-end // stride)
  return x[:, start[0]:end[0], start[1]:end[1]]


def _add_at(whole: tf.Tensor, part: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
  batch, rows, columns, _ = tf.unstack(tf.shape(part))
  places = tf.meshgrid(tf.range(batch), start[0] + tf.range(rows),
                       start[1] + tf.range(columns), indexing="ij")
  return tf.ensure_shape(
      tf.tensor_scatter_nd_add(whole, tf.stack(places, -1), part), whole.shape)
