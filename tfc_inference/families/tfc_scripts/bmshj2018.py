"""Models from TFC's `bmshj2018.py`: a hyperprior that predicts scales."""

from collections.abc import Mapping, Sequence
from typing import Any

import tensorflow as tf

from tfc_inference.families.hyperprior import freezing, transforms
from tfc_inference.families.tfc_scripts import base, restored
from tfc_inference.inference import family, rates, rounding
from tfc_inference.networks import tiles
from tfc_inference.networks.hyperprior import stacks
from tfc_inference.tf_runtime import range_coding


class Bmshj2018(base.ForeignModel):
  """The latents are y, and z less its channel's quantization offset."""

  shapes = slice(2, 5)

  def __init__(self, saved: Any, config: Mapping[str, Any]):
    super().__init__(saved, config)
    self.prior = restored.prior(saved.hyperprior)
    self._y_coder = restored.EntropyModel(saved.entropy_model)
    self._z_coder = restored.EntropyModel(saved.side_entropy_model)
    self._config = base.scale_config(config, self._y_coder)
    self._hyper = {
        name: restored.convs(getattr(saved, f"{name}_transform"), transforms.LAYOUTS[name])
        for name in ("hyper_analysis", "hyper_synthesis")}
    self._hyper_synthesis = stacks.Stack(self._hyper["hyper_synthesis"])

  def transforms(self) -> dict[str, Sequence[stacks.Conv]]:
    hyper_synthesis = freezing.with_mean_and_log_scale(self._hyper["hyper_synthesis"],
                                                       self._config)
    return super().transforms() | self._hyper | {"hyper_synthesis": hyper_synthesis}

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    y = self._analyze_y(images, 1)
    z = tiles.apply(stacks.Stack(self._hyper["hyper_analysis"]), tf.abs(y), family.STRIDE,
                    tiles.GRID, 2 * tiles.GRID)
    return y, z - self._z_coder.offset

  def bottleneck(self, latents: family.Latents, quantize: rounding.Quantizer, setting: tf.Tensor,
                 masks: family.Masks = family.UNPADDED) -> tuple[tf.Tensor, family.Latents]:
    y_hat, z_hat = quantize(latents[0]), quantize.side(latents[1]) + self._z_coder.offset
    indexes = family.crop_like(self._hyper_synthesis(z_hat, masks[1]), y_hat)
    return y_hat, (base.indexed_bits(y_hat, indexes, self._config),
                   rates.factorized_bits(self.prior, z_hat))

  def _tensors(self, latents: family.Latents, shapes: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    y, z = map(range_coding.to_symbols, latents)
    z_hat = tf.cast(z, self.dtype) + tf.cast(self._z_coder.offset, self.dtype)
    indexes = family.crop_like(base.call(self.saved.hyper_synthesis_transform, z_hat), y)
    return [self._y_coder.encode(y, indexes), self._z_coder.encode(z), *shapes]
