"""The pyramid as a Keras model."""

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.families import trainable
from tfc_inference.families.pyramid import codec, freezing, latents, parameters, refined
from tfc_inference.networks import arithmetic
from tfc_inference.networks.pyramid import architecture as architecture_lib
from tfc_inference.storage import weights
from tfc_inference.tf_runtime.libraries import tfc

# A patch that costs several times this much is no photo, and must not drown those that are.
_TYPICAL_LOSS = 3.
# A search moves symbols that the analysis never would. Unless the synthesis sees such moves, it
# learns to answer some of them a hundred times too strongly.
_SHARE_OF_STRAYS = 2e-4
# The other patches train the analysis, and keep the entropy model fit for unrefined files.
_SHARE_REFINED = .75


class PyramidModel(trainable.TrainableModel):
  """Starts as the transform codec that `fitted`, from `basis.fit`, defines.

  With `refine_steps`, most patches get the symbols that a search of so many steps finds.
  """

  codec_class = codec.Codec

  def __init__(self, lambdas: Sequence[float], architecture: architecture_lib.Architecture,
               fitted: Mapping[str, np.ndarray], refine_steps: int = 0):
    super().__init__(lambdas)
    self.architecture = architecture
    self.refine_steps = refine_steps
    # As variables these reach every worker, and come back from a backup.
    self.fitted = {name: tf.Variable(array, trainable=False) for name, array in fitted.items()}
    self.values = [
        tf.Variable(tf.random.normal(parameter.shape) * np.float32(parameter.spread), name=name)
        for name, parameter in parameters.describe(architecture, lambdas, fitted).items()]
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

  def code(self, x: tf.Tensor, levels: tf.Tensor,
           seed: tf.Tensor | None) -> tuple[tf.Tensor, tf.Tensor]:
    choices = tf.one_hot(levels, len(self.lambdas))
    ops = arithmetic.Floats(self.arrays(), lambda table: (choices @ table)[:, None, None],
                            tf.as_dtype(self.compute_dtype))
    y = latents.analyze(self.architecture, ops, x)
    symbols = tfc.round_st(y)
    samples, strays = symbols[None], 0.
    if seed is not None:
      # Most latents rest at zero, where the gradients of opposite noises cancel.
      noise = tf.random.stateless_uniform(tf.shape(y), seed, -.5, .5)
      samples = tf.stack([y + noise, y - noise])
      is_trunk = np.arange(y.shape[-1]) < self.architecture.levels[-1].channels
      strays = tf.round(noise * np.float32(is_trunk * (1 + _SHARE_OF_STRAYS)))
      if self.refine_steps:
        found = refined.symbols(self.architecture, self.lambdas, ops, x, levels, y,
                                self.refine_steps)
        is_refined = noise[:, :1, :1, :1] + .5 < _SHARE_REFINED
        symbols, samples = (tf.where(is_refined, found, each) for each in (symbols, samples))
    context, bits = self.architecture.context, 0.
    for values, (mean, log_scale) in zip(
        tf.split(samples, context.sizes, -1),
        context.predict(ops, tf.split(symbols, context.sizes, -1)), strict=True):
      each = latents.pricing(log_scale)(values if mean is None else values - mean)
      bits += tf.reduce_mean(tf.reduce_sum(each, [2, 3, 4]), 0)
    return bits, self.architecture.synthesize(ops, symbols + strays)

  def _loss(self, costs: tf.Tensor, lambdas: tf.Tensor) -> tf.Tensor:
    return _TYPICAL_LOSS * tf.math.log1p(super()._loss(costs, lambdas) / _TYPICAL_LOSS)

  def _freeze(self) -> weights.Weights:
    return freezing.freeze(self.architecture, self.lambdas,
                           {name: array.numpy() for name, array in self.arrays().items()})
