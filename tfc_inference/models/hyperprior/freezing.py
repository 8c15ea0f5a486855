"""Turns trained layers and priors into the arrays of `Weights`, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.models import weights
from tfc_inference.models.hyperprior import stacks
from tfc_inference.networks import fixed_point, range_coding
from tfc_inference.tf_runtime import tf, tfc

Arrays = dict[str, np.ndarray]
# A table extends to where about one value in 2^17 lies beyond it.
_TAIL_MASS = 2. ** -17
_TAIL_DEVIATIONS = 4.5
_WIDEST = 2048


def float_arrays(name: str, convs: Sequence[stacks.Conv]) -> Arrays:
  """A transform's arrays. Kernels are most of a model's size, and lose nothing in float16."""
  return {f"{name}/{index}/{part}":
          value.numpy().astype(np.float16 if part == "kernel" else np.float32)
          for index, conv in enumerate(convs)
          for part, value in conv.tensors().items()}


def exact_arrays(name: str, convs: Sequence[stacks.Conv]) -> Arrays:
  """A transform's arrays in fixed point, which every machine computes alike."""
  arrays: Arrays = {}
  for index, conv in enumerate(convs):
    bias = np.zeros(conv.kernel.shape[3]) if conv.bias is None else conv.bias
    try:
      layer = fixed_point.quantize(np.asarray(conv.kernel), np.asarray(bias))
    except OverflowError as error:
      raise errors.Error("the weights are huge or not finite; train again with "
                         "a lower learning rate") from error
    arrays |= weights.prefixed(f"{name}/{index}", layer)
  return arrays


def prior(values: Sequence[tf.Tensor]) -> tfc.DeepFactorized:
  """A prior with these constants in place of its `variables`, in their order.

  XLA refuses a variable of another device, and deterministic kernels its random start.
  """
  layers = (len(values) + 1) // 3
  starts = {"bias": 0, "factor": layers, "matrix": 2 * layers - 1}

  def constant(create: Callable[..., tf.Variable], **given: Any) -> tf.Tensor:
    kind, _, index = given["name"].partition("_")
    return values[starts[kind] + int(index)]

  with tf.init_scope(), tf.variable_creator_scope(constant):
    return tfc.DeepFactorized(batch_shape=values[0].shape[:1])


def factorized_tables(density: tfc.DeepFactorized, steps: np.ndarray) -> Arrays:
  """One table for each of the fixed-point `steps`, `[levels, channels]`."""
  edges = np.arange(-_WIDEST, _WIDEST + 2) - .5
  pmfs, lowest = [], []
  for level in steps / fixed_point.ONE:
    for cdf in density.cdf(np.float32(edges[:, None] * level)).numpy().T:
      first = min(int(np.sum(cdf[1:] < _TAIL_MASS)), _WIDEST - 1)
      last = max(int(np.sum(cdf[:-1] <= 1 - _TAIL_MASS)), _WIDEST + 2)
      pmfs.append(np.maximum(np.diff(cdf[first:last + 1]), 0))
      lowest.append(first - _WIDEST)
  return range_coding.build(pmfs, lowest)


def gaussian_tables(scales: np.ndarray, means: np.ndarray) -> Arrays:
  """One table for each pair of a scale and a mean within a half of zero."""
  radii = np.minimum(np.ceil(scales * _TAIL_DEVIATIONS) + 1, _WIDEST).astype(int)
  sizes = 2 * radii + 1
  symbols = np.concatenate([np.arange(-radius, radius + 1.) for radius in radii])
  masses = tfc.NoisyNormal(loc=np.repeat(means, sizes),
                           scale=np.repeat(scales, sizes)).prob(symbols).numpy()
  return range_coding.build(np.split(masses, np.cumsum(sizes)[:-1]), -radii)


def scale_index_arrays(config: weights.Config, log_steps: np.ndarray,
                       log_scale_shifts: np.ndarray) -> Arrays:
  """What turns a predicted log-scale into the index of a table."""
  spacing = config.log_scale_spacing
  offsets = log_scale_shifts - log_steps - math.log(config.scale_min)
  return {"log_steps": fixed_point.to_fixed(log_steps),
          "index_offsets": fixed_point.to_fixed(offsets),
          "index_gain": fixed_point.to_fixed(1 / spacing)}


def scales(config: weights.Config) -> np.ndarray:
  return np.geomspace(config.scale_min, config.scale_max, config.num_scales)


def with_mean_and_log_scale(hyper_synthesis: Sequence[stacks.Conv],
                            config: weights.Config) -> list[stacks.Conv]:
  """Rewrites a predictor of table indexes as one of mean zero and log-scale."""
  *hidden, last = hyper_synthesis
  spacing = config.log_scale_spacing
  kernel = last.kernel * spacing
  bias = tf.convert_to_tensor(last.bias) * spacing + math.log(config.scale_min)
  return [*hidden, stacks.Conv(
      tf.concat([0 * kernel, kernel], -1), tf.concat([0 * bias, bias], -1),
      last.stride, last.transposed, last.activation)]
