"""The cost that a search lowers. For images it is in bits: rate plus weighted distortion."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfc_inference.inference import distortion, family, rounding
from tfc_inference.layers import masking

Latents = family.Latents
# In float16 the cost is scaled until a pixel's mean weight is this, or small gradients vanish.
_FLOAT16_WEIGHT = .1


class Objective(abc.ABC):
  """A cost to lower. `inputs` are tensors that stay fixed during a run."""

  # Whether latents are batches of images of any size, with a cost for each.
  is_batched = False

  @abc.abstractmethod
  def cost(self, latents: Latents, quantize: rounding.Quantizer,
           inputs: Any) -> tf.Tensor:
    ...

  def loss_scale(self, inputs: Any) -> tf.Tensor | None:
    return None

  def hold(self, moves: Latents, inputs: Any) -> Latents:
    """Takes away the moves of latents that must stay as they are."""
    return moves

  def gradient(self, latents: Latents, quantize: rounding.Quantizer,
               inputs: Any) -> tuple[tf.Tensor, Latents]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch(latents)
      cost = self.cost(latents, quantize, inputs)
    return cost, self._backward(tape, cost, latents, inputs)

  def _backward(self, tape: tf.GradientTape, cost: tf.Tensor, sources: Latents,
                inputs: Any) -> Latents:
    scale = self.loss_scale(inputs)
    if scale is None:
      return tape.gradient(cost, sources, unconnected_gradients="zero")
    gradients = tape.gradient(cost, sources, tf.ones_like(cost) * scale, "zero")
    return [gradient / scale for gradient in gradients]


class Inputs(NamedTuple):
  """One window of a batch of images.

  Attributes:
    images: The uint8 pixels to pay for.
    weights: What the measure's unit costs in bits, for each pixel or for each image.
    setting: The model's.
    box: The first row and column of y that those pixels lie under, and the end of each.
    free: For each latent, 1 where it may move, as `[1, rows, columns, 1]`.
    masks: For padded latents, their `family.Masks`. The box must then be the whole.
  """

  images: tf.Tensor
  weights: tf.Tensor
  setting: tf.Tensor
  box: tf.Tensor
  free: Latents
  masks: Latents = ()


class LocalCosts(NamedTuple):
  """How the cost changes around y, for each of its elements.

  Attributes:
    cost: Of each image.
    bits: Of the integer below the nearest, of the nearest, and of the one above.
    by_pixels: The gradient of the distortion.
    by_context: The gradient of the other elements' bits.
  """

  cost: tf.Tensor
  bits: Sequence[tf.Tensor]
  by_pixels: tf.Tensor
  by_context: tf.Tensor


class ImageCost(Objective):
  """The larger convolutions run in `dtype`. Everything else is float32."""

  is_batched = True

  def __init__(self, model: family.Model, dtype: tf.DType = tf.float32,
               measure: distortion.Measure = distortion.squared_error):
    self._model = model
    self._dtype = dtype
    self._measure = measure
    self._synthesis = model.synthesis(dtype)

  def loss_scale(self, inputs: Inputs) -> tf.Tensor | None:
    if self._dtype != tf.float16:
      return None
    largest = self._measure.usual_size * tf.reduce_max(inputs.weights)
    return _FLOAT16_WEIGHT / tf.maximum(largest, 1e-6)

  def hold(self, moves: Latents, inputs: Inputs) -> Latents:
    return [move * free for move, free in zip(moves, inputs.free, strict=True)]

  def cost(self, latents: Latents, quantize: rounding.Quantizer, inputs: Inputs) -> tf.Tensor:
    masks = inputs.masks or family.UNPADDED
    y_hat, bits = self._model.bottleneck(latents, quantize, inputs.setting, masks)
    return self._distortion(y_hat, inputs) + tf.add_n([
        _totals(masking.apply(part, mask)) for part, mask in zip(bits, masks, strict=False)])

  def local_costs(self, y: tf.Tensor, inputs: Inputs) -> LocalCosts:
    model = self._model
    assert isinstance(model, family.FixedGrid)
    mask = (inputs.masks or family.UNPADDED)[0]
    nearest, context = tf.round(y), tf.identity(y)
    # A fraction stands for the two integers around it, and pays its share of each one's bits.
    shares = tf.nn.relu(nearest - y), 1 - tf.abs(y - nearest), tf.nn.relu(y - nearest)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
      tape.watch([y, context])
      # The scale that float16 needs for the pixels' gradients would overflow these.
      price = model.price(context, inputs.setting, mask,
                          tf.float32 if self._dtype == tf.float16 else self._dtype)
      bits = [price(nearest + change) for change in (-1., 0., 1.)]
      expected = tf.add_n([share * part for share, part in zip(shares, bits, strict=True)])
      cost = self._distortion(y, inputs) + _totals(masking.apply(expected, mask))
    by_pixels, by_context = self._backward(tape, cost, [y, context], inputs)
    return LocalCosts(cost, bits, by_pixels, by_context)

  def curvature(self, y: tf.Tensor, inputs: Inputs) -> tf.Tensor:
    """About the distortion's second derivative, for each element of y."""
    model = self._model
    assert isinstance(model, family.FixedGrid)
    with tf.init_scope():
      energies = self._measure.energies(model)
    channels = y.shape[-1]
    bands = self._measure.sensitivities(tf.cast(inputs.images, tf.float32), inputs.weights)
    if not inputs.masks:
      before = inputs.box[:2]
      after = tf.shape(y)[1:3] - tf.shape(bands)[1:3] - before
      bands = tf.pad(bands, tf.pad(tf.stack([before, after], 1), [[1, 1], [0, 0]]))
    return (tf.tensordot(bands, energies[:, :channels], 1)
            * (2 * model.step_sizes(inputs.setting)[..., :channels] ** 2))

  def _distortion(self, y_hat: tf.Tensor, inputs: Inputs) -> tf.Tensor:
    if inputs.masks:
      pixels = self._synthesis(y_hat, inputs.setting, inputs.masks[0])
    else:
      top, left, bottom, right = tf.unstack(inputs.box)
      # The gradient of `slice` is far quicker than that of an index.
      inside = tf.slice(y_hat, [0, top, left, 0], [-1, bottom - top, right - left, y_hat.shape[-1]])
      pixels = self._synthesis(inside, inputs.setting, None)
    images = tf.cast(inputs.images, tf.float32)
    size = tf.concat([[-1], tf.shape(images)[1:3], [3]], 0)
    pixels = tf.slice(pixels, [0] * 4, size)
    # The decoder clips, so an overshoot costs nothing more.
    pixels -= tf.stop_gradient(pixels - tf.clip_by_value(pixels, 0., 255.))
    return self._measure(pixels, images, inputs.weights)


def _totals(bits: tf.Tensor) -> tf.Tensor:
  return tf.reduce_sum(bits, [1, 2, 3])
