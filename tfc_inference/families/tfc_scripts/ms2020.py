"""Models from TFC's `ms2020.py`: each slice of y is predicted from earlier ones."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tensorflow as tf

from tfc_inference.families.hyperprior import transforms
from tfc_inference.families.tfc_scripts import base, restored
from tfc_inference.inference import family, rates, rounding
from tfc_inference.networks import tiles
from tfc_inference.tf_runtime import range_coding

# Takes its input and the mask of that.
Network = Callable[[tf.Tensor, tf.Tensor | None], tf.Tensor]
_HYPER_SYNTHESIS = transforms.Layout(True, [(5, 2, "relu"), (5, 2, "relu"), (3, 1, "relu")])
_SLICE = transforms.Layout(True, [(5, 1, "relu"), (5, 1, "relu"), (3, 1, "linear")])


@dataclasses.dataclass(frozen=True)
class _Networks:
  """The entropy model's networks: frozen copies, or the model's own."""

  mean_features: Network
  scale_features: Network
  # For each slice: its mean, its table indexes, and its correction.
  slices: Sequence[Sequence[Network]]

  @classmethod
  def of(cls, saved: Any, wrap: Callable[[Any, transforms.Layout], Network]) -> "_Networks":
    return cls(wrap(saved.hyper_synthesis_mean_transform, _HYPER_SYNTHESIS),
               wrap(saved.hyper_synthesis_scale_transform, _HYPER_SYNTHESIS),
               [[wrap(layer.transform, _SLICE) for layer in layers]
                for layers in zip(saved.cc_mean_transforms, saved.cc_scale_transforms,
                                  saved.lrp_transforms, strict=True)])


class Ms2020(base.ForeignModel):
  """The latents are y and z."""

  shapes = slice(0, 3)
  # The chain of slices reaches further still, but hardly.
  rate_reach = 5 * tiles.GRID

  def __init__(self, saved: Any, config: Mapping[str, Any]):
    super().__init__(saved, config)
    self.prior = restored.prior(saved.hyperprior)
    self._y_coder = restored.EntropyModel(saved.em_y)
    self._z_coder = restored.EntropyModel(saved.em_z)
    self._config = base.scale_config(config, self._y_coder)
    self._hyper_analysis = base.frozen(saved.hyper_analysis_transform,
                                       transforms.LAYOUTS["hyper_analysis"])
    self._frozen = _Networks.of(saved, base.frozen)
    self._own = _Networks.of(saved, lambda layer, _: lambda x, mask: base.call(layer, x))
    first, last = (restored.convs(saved.cc_mean_transforms[i].transform, _SLICE)
                   for i in (0, -1))
    extra_inputs = last[0].kernel.shape[2] - first[0].kernel.shape[2]
    self._support = extra_inputs // first[-1].kernel.shape[3]

  def analyze(self, images: tf.Tensor, setting: tf.Tensor) -> family.Latents:
    # The script's decoder fails unless y fills the grid of z. It crops after.
    y = self._analyze_y(images, tiles.GRID)
    return y, tiles.apply(self._hyper_analysis, y, family.STRIDE, tiles.GRID, 2 * tiles.GRID)

  def _walk(self, networks: _Networks, y: tf.Tensor, z_hat: tf.Tensor,
            quantize: Callable[[tf.Tensor], tf.Tensor], masks: family.Masks = family.UNPADDED
            ) -> tuple[tf.Tensor, list[tuple[tf.Tensor, tf.Tensor]]]:
    """Returns the decoded y, and each slice's rounded residual and indexes."""
    means = networks.mean_features(z_hat, masks[1])
    scales = networks.scale_features(z_hat, masks[1])
    decoded: list[tf.Tensor] = []
    coded = []
    for part, (mean_of, indexes_of, correction_of) in zip(
        tf.split(y, len(networks.slices), -1), networks.slices, strict=True):
      support = decoded[:self._support]
      mean = mean_of(tf.concat([means, *support], -1), masks[0])
      residual = quantize(part - tf.cast(mean, tf.float32))
      coded.append((residual, indexes_of(tf.concat([scales, *support], -1), masks[0])))
      value = tf.cast(residual, mean.dtype) + mean
      correction = correction_of(tf.concat([means, *support, value], -1), masks[0])
      decoded.append(value + .5 * tf.tanh(correction))
    return tf.concat(decoded, -1), coded

  def bottleneck(self, latents: family.Latents, quantize: rounding.Quantizer, setting: tf.Tensor,
                 masks: family.Masks = family.UNPADDED) -> tuple[tf.Tensor, family.Latents]:
    z_hat = quantize.side(latents[1])
    y_hat, coded = self._walk(self._frozen, latents[0], z_hat, quantize, masks)
    residuals, indexes = (tf.concat(parts, -1) for parts in zip(*coded, strict=True))
    return y_hat, (base.indexed_bits(residuals, indexes, self._config),
                   rates.factorized_bits(self.prior, z_hat))

  def _tensors(self, latents: family.Latents, shapes: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    z = range_coding.to_symbols(latents[1])
    _, coded = self._walk(self._own, latents[0], tf.cast(z, self.dtype), range_coding.to_symbols)
    return [*shapes, self._z_coder.encode(z), *(self._y_coder.encode(*pair) for pair in coded)]
