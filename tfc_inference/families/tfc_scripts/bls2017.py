"""Models from TFC's `bls2017.py`: one latent under a factorized prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import tensorflow as tf

from tfc_inference.families.hyperprior import transforms
from tfc_inference.families.tfc_scripts import base, restored
from tfc_inference.inference import family, rates, rounding
from tfc_inference.tf_runtime import range_coding


class Bls2017(base.ForeignModel):
  """The latent is y less its channel's quantization offset."""

  layouts = (transforms.Layout(False, [(9, 4, "gdn"), (5, 2, "gdn"), (5, 2, "linear")]),
             transforms.Layout(True, [(5, 2, "igdn"), (5, 2, "igdn"), (9, 4, "linear")]))
  shapes = slice(1, 3)
  strides = (family.STRIDE,)
  rate_reach = 0

  def __init__(self, saved: Any, config: Mapping[str, Any]):
    super().__init__(saved, config)
    self.prior = restored.prior(saved.prior)
    self._coder = restored.EntropyModel(saved.entropy_model)

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    return [self._analyze_y(images, 1) - self._coder.offset]

  def bottleneck(self, latents: family.Latents, quantize: rounding.Quantizer, setting: tf.Tensor,
                 masks: family.Masks = family.UNPADDED) -> tuple[tf.Tensor, family.Latents]:
    y_hat = quantize(latents[0]) + self._coder.offset
    return y_hat, [rates.factorized_bits(self.prior, y_hat)]

  def _tensors(self, latents: family.Latents, shapes: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    return [self._coder.encode(range_coding.to_symbols(latents[0])), *shapes]
