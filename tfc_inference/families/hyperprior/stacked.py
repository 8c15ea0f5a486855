"""What the families share whose transforms are stacks of TFC's layers."""

from collections.abc import Sequence

import tensorflow as tf

from tfc_inference.inference import family
from tfc_inference.networks import tiles
from tfc_inference.networks.hyperprior import stacks
from tfc_inference.tf_runtime.libraries import tfc


class StackedModel(family.Model):
  """A model whose y is the output of `analysis_convs` and the input of `synthesis_convs`.

  Attributes:
    prior: The factorized prior of the last latent.
    pixel_offset: What the networks take away from pixels in 0..1.
  """

  analysis_convs: Sequence[stacks.Conv]
  synthesis_convs: Sequence[stacks.Conv]
  prior: tfc.DeepFactorized
  pixel_offset: tf.Tensor | float = 0.

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    """The transforms that a mean-scale model can start its training from."""
    return {"analysis": self.analysis_convs, "synthesis": self.synthesis_convs}

  def synthesis(self, dtype: tf.DType = tf.float32) -> family.Synthesis:
    stack = stacks.Stack(self.synthesis_convs, dtype)
    return lambda y, setting, mask: (stack(y, mask) + self.pixel_offset) * 255.

  def _analyze_y(self, images: tf.Tensor, multiple: int) -> tf.Tensor:
    analysis = stacks.Stack(self.analysis_convs)

    def analyze(x: tf.Tensor) -> tf.Tensor:
      return analysis(tf.cast(family.extend(x, multiple), tf.float32) / 255. - self.pixel_offset)

    return tiles.apply(analyze, images, 1, family.STRIDE, tiles.GRID)


def fold(y: tf.Tensor, folded: tf.Tensor) -> tf.Tensor:
  """The hyper-analysis's input: y, without its sign in the `folded` channels."""
  return tf.where(tf.cast(folded, tf.bool), tf.abs(y), y)
