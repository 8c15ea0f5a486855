"""What the Keras models share: the loss, training and saving."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfc_inference import errors, options
from tfc_inference.models import base_codec, saved_model, weights
from tfc_inference.tf_runtime import keras, tf

Losses = tuple[tf.Tensor, tf.Tensor, tf.Tensor]


class TrainableModel(keras.Model):
  """A model provides `code`, `_freeze`, and the `codec_class` that takes what is frozen.

  Each of `lambdas` is a rate level. Images are RGB in 0..255.
  """

  codec_class: type[base_codec.Codec]
  _frozen: list[saved_model.Codec]

  def __init__(self, lambdas: Sequence[float]):
    super().__init__(autocast=False)
    self.lambdas = tuple(map(float, lambdas))
    self.lmbda = self.lambdas[options.default_level(self.lambdas)]
    self.noise_seed = int(tf.random.uniform([], 0, 2 ** 30, tf.int32))
    # Hidden from Keras, which would count the codec's arrays as weights.
    object.__setattr__(self, "_frozen", [])
    self._means = [keras.metrics.Mean(name, dtype="float32")
                   for name in ("loss", "bpp", "mse")]

  def code(self, x: tf.Tensor, levels: tf.Tensor,
           seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    """Each image's bits, and its pixels: with noise from `seed`, or with rounding if None."""
    raise NotImplementedError

  @property
  def fixed_state(self) -> dict[str, tf.Variable]:
    """What a backup must hold besides the trainable variables."""
    return {}

  def as_coded(self, patches: tf.data.Dataset) -> tf.data.Dataset:
    """Batches of uint8 patches, as the encoder will hand images to the networks."""
    return patches

  def _loss(self, costs: tf.Tensor, lambdas: tf.Tensor) -> tf.Tensor:
    # Rate grows about as the root of lambda, so a percent saved counts the
    # same at every level.
    return costs * tf.sqrt(self.lmbda / lambdas)

  def call(self, x: tf.Tensor, training: bool = False) -> Losses:
    """Returns the loss, the estimated bits per pixel and the squared error."""
    if training:
      return self._train_forward(x, tf.random.uniform([2], 0, 2 ** 30, tf.int64))[0]
    return self.forward(x, options.default_level(self.lambdas))[0]

  def reconstruct(self, x: tf.Tensor) -> tf.Tensor:
    """The batch as it would be decoded, as floats in about 0..255."""
    return self.forward(x, options.default_level(self.lambdas))[1]

  def _train_forward(self, x: tf.Tensor, seed: tf.Tensor) -> tuple[Losses, tf.Tensor]:
    level_seed, seed = tf.unstack(tf.random.split(seed))
    return self.forward(x, self._spread_levels(x, level_seed), seed)

  def _spread_levels(self, x: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Random rate levels, evenly spaced so that every batch has low and high."""
    batch, count = tf.shape(x)[0], len(self.lambdas)
    start = tf.random.stateless_uniform([], seed)
    places = start + tf.cast(tf.range(batch), tf.float32) / tf.cast(batch, tf.float32)
    return tf.cast(places * count, tf.int32) % count

  def forward(self, x: tf.Tensor, levels: tf.Tensor | int,
              seed: tf.Tensor | None = None) -> tuple[Losses, tf.Tensor]:
    """The mean losses and the pixels of `[batch, height, width, 3]`, at these rate levels."""
    x = tf.cast(x, tf.float32)
    levels = tf.broadcast_to(levels, tf.shape(x)[:1])
    return self._judge(x, tf.gather(self.lambdas, levels), *self.code(x, levels, seed))

  def _judge(self, x: tf.Tensor, lambdas: tf.Tensor, bits: tf.Tensor,
             x_hat: tf.Tensor) -> tuple[Losses, tf.Tensor]:
    """The batch's mean loss, bits per pixel and squared error, and `x_hat` cropped like `x`."""
    _, height, width, _ = tf.unstack(tf.shape(x))
    x_hat = x_hat[:, :height, :width]
    bpp = bits / tf.cast(height * width, tf.float32)
    mse = tf.reduce_mean(tf.math.squared_difference(x, x_hat), [1, 2, 3])
    loss = self._loss(bpp + lambdas * mse, lambdas)
    return (tf.reduce_mean(loss), tf.reduce_mean(bpp), tf.reduce_mean(mse)), x_hat

  def train_step(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
    replicas = tf.distribute.get_replica_context()
    replica = tf.cast(replicas.replica_id_in_sync_group, tf.int64)
    # Noise that depends on the step alone lets a run resume exactly.
    seed = tf.stack([self.optimizer.iterations, self.noise_seed + replica])
    with tf.GradientTape() as tape:
      losses, _ = self._train_forward(x, seed)
      share = losses[0] / replicas.num_replicas_in_sync
      if self._scales_loss:
        share = self.optimizer.get_scaled_loss(share)
    # Not `compute_gradients`: on Apple silicon, a name gives a legacy optimizer, which lacks it.
    variables = self.trainable_variables
    gradients = tape.gradient(share, variables)
    if self._scales_loss:
      gradients = self.optimizer.get_unscaled_gradients(gradients)
    # A norm that overflows would turn to NaN in clipping, which comes after the
    # optimizer has looked for non-finite gradients.
    squared = tf.square(tf.linalg.global_norm(gradients) * replicas.num_replicas_in_sync)
    overflow = tf.where(tf.math.is_finite(squared), 0., squared)
    self.optimizer.apply_gradients(
        zip([gradients[0] + overflow, *gradients[1:]], variables, strict=True))
    return self._record(losses)

  def test_step(self, x: tf.Tensor) -> dict[str, tf.Tensor]:
    return self._record(self(x, training=False))

  def _record(self, losses: Losses) -> dict[str, tf.Tensor]:
    # A step that the optimizer skips stays out of the means too.
    finite = tf.math.is_finite(losses[0]) | (not self._scales_loss)
    for mean, value in zip(self._means, losses, strict=True):
      mean.update_state(tf.where(finite, value, 0.), tf.cast(finite, tf.float32))
    return {mean.name: mean.result() for mean in self._means}

  def compile(self, optimizer: Any = "rmsprop", *args: Any, **kwargs: Any) -> None:
    package = type(optimizer).__module__.partition(".")[0]
    if package == "keras" and not keras.Model.__module__.startswith("keras."):
      raise errors.Error("this optimizer is of Keras 3 and the model of Keras 2; take it from "
                         "tf_keras.optimizers, or give its name")
    super().compile(optimizer, *args, **kwargs)

  def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
    """As in Keras, but raises `Error` after an epoch that leaves the weights not finite."""
    self._frozen.clear()
    call = inspect.signature(super().fit).bind(*args, **kwargs)
    given = call.arguments.get("callbacks") or []
    if not isinstance(given, keras.callbacks.CallbackList):
      call.arguments["callbacks"] = [*tf.nest.flatten(given), keras.callbacks.LambdaCallback(
          on_epoch_begin=lambda epoch, logs: self._check_finite())]
    history = super().fit(*call.args, **call.kwargs)
    self._check_finite()
    return history

  @property
  def _scales_loss(self) -> bool:
    """Such an optimizer also skips a step whose gradients are not finite."""
    return isinstance(self.optimizer, keras.mixed_precision.LossScaleOptimizer)

  def _check_finite(self) -> None:
    # Not the metrics: reading one waits for every worker, and only the chief saves.
    variables = [*self.trainable_variables, *self.fixed_state.values()]
    if not all(np.isfinite(variable.numpy()).all() for variable in variables):
      raise errors.Error("the weights are not finite, and cannot be saved; look for NaN in "
                         "the training data, or train again with a lower learning rate")

  def freeze(self) -> weights.Weights:
    """The present weights, with fixed-point layers and range-coding tables."""
    self._check_finite()
    return self._freeze()

  def _freeze(self) -> weights.Weights:
    raise NotImplementedError

  def compress(self, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Codes a uint8 `[height, width, 3]` image, without refinement."""
    return self._codec().compress(x)

  def decompress(self, *tensors: tf.Tensor) -> tf.Tensor:
    return self._codec().decompress(*tensors)

  def _codec(self) -> saved_model.Codec:
    if not self._frozen:
      self._frozen.append(saved_model.Codec(self.freeze(), self.codec_class))
    return self._frozen[0]

  def save(self, filepath: str, *args: Any, **kwargs: Any) -> None:
    """Writes a SavedModel. A model already at `filepath` is moved aside."""
    del args, kwargs  # There is one format, and it never overwrites.
    saved_model.save(self.freeze(), self.codec_class, str(filepath))
