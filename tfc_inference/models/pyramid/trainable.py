"""The pyramid as a Keras model."""

from collections.abc import Mapping, Sequence

import numpy as np

from tfc_inference.format import container
from tfc_inference.models import base_trainable, weights
from tfc_inference.models.pyramid import angles, architecture, codec, freezing, parameters
from tfc_inference.networks import arithmetic
from tfc_inference.search import distortion, loop, methods, objectives, tunings
from tfc_inference.tf_runtime import tf, tfc

# A patch that costs several times this much is no photo, and must not drown those that are.
_TYPICAL_LOSS = 3.
# A search moves symbols that the analysis never would. Unless the synthesis sees such moves, it
# learns to answer some of them a hundred times too strongly.
_SHARE_OF_STRAYS = 2e-4
# Beside refined patches, fresh ones train the analysis. With fewer of them, the synthesis drifts to
# where the analysis cannot invert it, which harms unrefined files and in the end refined ones.
_ONE_FRESH_IN = 2
# Of the fresh ones. A search is dear, so its result serves several steps.
_ONE_SEARCHED_IN = 2
# They alone set the quantization steps, and a search does best with steps that suit this share of
# its lambda.
_FRESH_LAMBDA = .7
# A SavedModel's `compress` does not rotate colours, so some patches must keep theirs.
_ONE_UNALIGNED_IN = 8
# In pixel values, at a middle quality. The best angles hardly depend on it.
_USUAL_STEP = 40.
# Steps between two uses of a patch. By then the optimizer's momentum has forgotten the first.
_REST = 16
# Behind a trunk of this many channels, nearly all details are zero, and a search can skip them.
_WIDE_TRUNK = 256


class PyramidModel(base_trainable.TrainableModel):
  """Starts as the transform codec that `fitted`, from `parameters.fit_bases`, defines.

  With `refine_steps`, only every second patch of a batch is used. The others make way for those
  and earlier ones, with the symbols that a search of so many steps found.
  """

  codec_class = codec.Codec

  def __init__(self, lambdas: Sequence[float], architecture: architecture.Architecture,
               fitted: Mapping[str, np.ndarray], refine_steps: int = 0):
    super().__init__(lambdas)
    self.architecture = architecture
    self.refine_steps = refine_steps
    # As variables these reach every worker, and come back from a backup.
    self.fitted = {name: tf.Variable(array, trainable=False) for name, array in fitted.items()}
    self.values = [
        tf.Variable(tf.random.normal(parameter.shape) * np.float32(parameter.spread), name=name)
        for name, parameter in parameters.describe(architecture, lambdas, fitted).items()]
    if refine_steps:
      self._pool = Pool()
    self.built = True

  @property
  def fixed_state(self) -> dict[str, tf.Variable]:
    return dict(self.fitted)

  def arrays(self) -> dict[str, tf.Tensor]:
    """The weights as the network reads them."""
    with tf.init_scope():
      fitted = {name: variable.numpy() for name, variable in self.fitted.items()}
    described = parameters.describe(self.architecture, self.lambdas, fitted)
    return ({name: tf.constant(array) for name, array in fitted.items()}
            | {name: parameter.weight(variable) for (name, parameter), variable
               in zip(described.items(), self.values, strict=True)})

  def as_coded(self, patches: tf.data.Dataset) -> tf.data.Dataset:
    """Rotates the colours of most patches to their principal axes, as the encoder will."""
    if not self.architecture.adapts:
      return patches

    def aligned(batch: np.ndarray) -> np.ndarray:
      batch = batch.copy()
      for patch in batch[::_ONE_FRESH_IN if self.refine_steps else 1]:
        # Its sum stands in for chance, so that a batch depends on nothing else.
        if patch.sum() % _ONE_UNALIGNED_IN:
          patch[:] = angles.aligned(patch, _USUAL_STEP)
      return batch

    return patches.map(
        lambda batch: tf.ensure_shape(tf.numpy_function(aligned, [batch], tf.uint8), batch.shape))

  def reset_metrics(self) -> None:
    """Keras calls this before each epoch. A backup has no pool, and must resume to the same run."""
    super().reset_metrics()
    if self.refine_steps:
      self._pool.clear()

  def _train_forward(self, x: tf.Tensor, seed: tf.Tensor) -> tuple[base_trainable.Losses,
                                                                   tf.Tensor]:
    """With `refine_steps`, the batch is half fresh patches and half refined ones of the pool."""
    if not self.refine_steps:
      return super()._train_forward(x, seed)
    level_seed, seed = tf.unstack(tf.random.split(seed))
    batch, arrays = tf.shape(x)[0], self.arrays()
    x = tf.cast(x[::_ONE_FRESH_IN], tf.float32)
    count, levels = tf.shape(x)[0], self._spread_levels(x, level_seed)
    y = codec.analyze_images(self.architecture, self._ops(arrays, levels), x)
    images, their_levels, start = (each[::_ONE_SEARCHED_IN] for each in (x, levels, y))
    found = refined_symbols(self.architecture, self.lambdas, self._ops(arrays, their_levels),
                            images, their_levels, start, self.refine_steps)
    pooled = self._pool.exchange([images, their_levels, found], tf.maximum(batch - count, 1))
    x, levels, y = (tf.concat(pair, 0) for pair in zip((x, levels, y), pooled, strict=True))
    is_fresh = tf.cast(tf.range(tf.shape(x)[0]) < count, tf.float32)[:, None, None, None]
    lambdas = tf.gather(self.lambdas, levels) * _FRESH_LAMBDA ** is_fresh[:, 0, 0, 0]
    bits, pixels = self._decode(self._ops(arrays, levels), y, seed, is_fresh)
    # A search overshoots black and white. Charging for that would shrink the steps without end.
    return self._judge(x, lambdas, bits, distortion.clipped(pixels))

  def _ops(self, arrays: Mapping[str, tf.Tensor], levels: tf.Tensor) -> arithmetic.Floats:
    choices = tf.one_hot(levels, len(self.lambdas))
    return arithmetic.Floats(arrays, lambda table: (choices @ table)[:, None, None],
                             tf.as_dtype(self.compute_dtype))

  def code(self, x: tf.Tensor, levels: tf.Tensor,
           seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    ops = self._ops(self.arrays(), levels)
    return self._decode(ops, codec.analyze_images(self.architecture, ops, x), seed)

  def _decode(self, ops: arithmetic.Floats, y: tf.Tensor, seed: tf.Tensor | None,
              noise_gain: tf.Tensor | float = 1.) -> tuple[tf.Tensor, tf.Tensor]:
    """Each image's bits and pixels, from `y`: with noise from `seed`, or rounded if None."""
    symbols = tfc.round_st(y)
    samples, strays = symbols[None], 0.
    if seed is not None:
      # Most latents rest at zero, where the gradients of opposite noises cancel.
      noise = tf.random.stateless_uniform(tf.shape(y), seed, -.5, .5)
      samples = tf.stack([y + noise_gain * noise, y - noise_gain * noise])
      is_trunk = np.arange(y.shape[-1]) < self.architecture.levels[-1].channels
      strays = tf.round(noise * np.float32(is_trunk * (1 + _SHARE_OF_STRAYS)))
    context, bits = self.architecture.context, 0.
    for values, (mean, log_scale) in zip(
        tf.split(samples, context.sizes, -1),
        context.predict(ops, tf.split(symbols, context.sizes, -1)), strict=True):
      each = codec.logistic_rate(log_scale)(values if mean is None else values - mean)
      bits += tf.reduce_mean(tf.reduce_sum(each, [2, 3, 4]), 0)
    return bits, self.architecture.synthesize(ops, symbols + strays)

  def _loss(self, costs: tf.Tensor, lambdas: tf.Tensor) -> tf.Tensor:
    return _TYPICAL_LOSS * tf.math.log1p(super()._loss(costs, lambdas) / _TYPICAL_LOSS)

  def _freeze(self) -> weights.Weights:
    return freezing.freeze(self.architecture, self.lambdas,
                           {name: array.numpy() for name, array in self.arrays().items()})


def refined_symbols(architecture: architecture.Architecture, lambdas: Sequence[float],
                    ops: arithmetic.Floats, images: tf.Tensor, levels: tf.Tensor, y: tf.Tensor,
                    steps: int) -> tf.Tensor:
  """The rounded `y` after a mean-field search, each image at its rate level. No gradient passes."""
  arrays, y = tf.nest.map_structure(tf.stop_gradient, (ops.arrays, y))
  trunk = architecture.levels[-1].channels
  channels = trunk if trunk >= _WIDE_TRUNK else y.shape[-1]
  y, details = tf.split(y, [channels, y.shape[-1] - channels], -1)
  model = codec.Codec(weights.Weights(freezing.config_of(architecture, lambdas), {}), arrays)
  inputs = objectives.Inputs(images, tf.gather(lambdas, levels),
                             levels * container.INDEXES_PER_LEVEL,
                             tf.pad(tf.shape(y)[1:3], [[2, 0]]), [tf.ones_like(y[:1, ..., :1])])
  search = loop.Loop(objectives.ImageCost(model, ops.dtype), methods.METHODS["mean_field"])
  tuning = tunings.of(methods.nearest_bundled(model), "mse").at(steps)
  (y,), *_ = search.advance([y], search.method.update.first_state([y]), inputs,
                            loop.Round(0, steps, steps, 0., 1 / steps, tuning), seed=0)
  return tf.round(tf.concat([y, details], -1))


class Pool:
  """The patches of the last steps, with their levels and symbols, so that a search serves several.

  Each device has its own.
  """

  def __init__(self) -> None:
    self._parts = [
        tf.Variable(tf.zeros([0], dtype), False, shape=[None],
                    synchronization=tf.VariableSynchronization.ON_READ,
                    aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA)
        for dtype in (tf.float32,) * 3]

  def clear(self) -> None:
    for part in self._parts:
      part.assign(tf.zeros([0], part.dtype))

  def exchange(self, fresh: Sequence[tf.Tensor], count: tf.Tensor) -> list[tf.Tensor]:
    """Stores the `fresh` patches. Returns `count`: those, and the ones of every `_REST`th step."""
    taken = tf.shape(fresh[0])[0]
    ages = tf.range(count) // taken * (_REST * taken) + tf.range(count) % taken
    given = []
    for part, new in zip(self._parts, fresh, strict=True):
      old = tf.reshape(part.read_value(), tf.concat([[-1], tf.shape(new)[1:]], 0))
      held = tf.concat([tf.cast(new, part.dtype), old], 0)
      part.assign(tf.reshape(held[:ages[-1]], [-1]))
      own = tf.cast(tf.gather(held, ages % tf.shape(held)[0]), new.dtype)
      given.append(tf.ensure_shape(own, [None, *new.shape[1:]]))
    return given
