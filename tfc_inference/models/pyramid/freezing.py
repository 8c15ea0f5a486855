"""Turns a trained pyramid into the arrays of `Weights`, and back."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference.models import weights
from tfc_inference.models.pyramid import architecture, codec
from tfc_inference.networks import arithmetic, fixed_point, gaussians, range_coding
from tfc_inference.tf_runtime import tf

# A table extends this many scales out, where about one value in 2^16 lies beyond it.
_TAIL = 12


def config_of(architecture: architecture.Architecture,
              lambdas: Sequence[float]) -> weights.Config:
  return weights.Config("pyramid", tuple(lambdas), codec.NUM_SCALES, codec.SCALE_MIN,
                        codec.SCALE_MAX, architecture.to_dict())


def freeze(architecture: architecture.Architecture, lambdas: Sequence[float],
           trained: Mapping[str, np.ndarray]) -> weights.Weights:
  """The stored form of float weights: fixed point for the context model, and its tables."""
  config = config_of(architecture, lambdas)
  arrays = {
      "magnitudes": fixed_point.to_fixed(arithmetic.magnitudes()),
      "index_offset": fixed_point.to_fixed(-math.log(config.scale_min)),
      "index_gain": fixed_point.to_fixed(1 / config.log_scale_spacing),
      **_tables(np.geomspace(config.scale_min, config.scale_max, config.num_scales))}
  for name, array in trained.items():
    if not name.startswith("context/"):
      # Kernels lose nothing visible in float16, and are most of a model's size. But the
      # filter's first would no longer sum to zero.
      is_halved = name.endswith("/kernel") and name != "filter/first/kernel"
      arrays[name] = array.astype(np.float16 if is_halved else np.float32)
    elif name.endswith("/kernel"):
      try:
        layer = fixed_point.quantize(array, np.zeros(1))
      except OverflowError as error:
        raise errors.Error("the weights are huge; train again with a lower learning "
                           "rate") from error
      arrays |= {name: layer["kernel"], _divisor_of(name): layer["divisor"]}
    else:
      arrays[name] = fixed_point.to_fixed(array)
  return weights.Weights(config, arrays)


def context_floats(arrays: Mapping[str, tf.Tensor]) -> dict[str, tf.Tensor]:
  """The float32 weights of the context model that `freeze` was given, but for its rounding."""
  result = {}
  for name, array in arrays.items():
    if not name.startswith("context/") or name.endswith("/divisor"):
      continue
    if array.dtype.is_floating:
      result[name] = array
    elif name.endswith("/kernel"):
      result[name] = tf.cast(array, tf.float32) / tf.cast(arrays[_divisor_of(name)], tf.float32)
    else:
      result[name] = fixed_point.real(array)
  return result


def _divisor_of(kernel: str) -> str:
  return kernel.removesuffix("kernel") + "divisor"


def _tables(scales: np.ndarray) -> dict[str, np.ndarray]:
  counts, table_scales, means = gaussians.layout(scales)
  radii = np.ceil(_TAIL * table_scales + np.abs(means)).astype(int)
  pmfs = [np.diff(np.tanh((np.arange(-radius - .5, radius + 1) - mean) / (2 * scale))) / 2
          for radius, mean, scale in zip(radii, means, table_scales, strict=True)]
  return {"y_counts": counts, **weights.prefixed("y_tables", range_coding.build(pmfs, -radii))}
