"""The integer tables of a bits-back model: for coding, and for exact BBVI."""

import math
import statistics

import numpy as np

from tfc_inference.models import rates, weights
from tfc_inference.models.hyperprior import freezing
from tfc_inference.networks import fixed_point, gaussians
from tfc_inference.tf_runtime import range_coding, tf

# z is coded on a grid this much finer than the step that it would be rounded to.
SYMBOLS_PER_STEP = 4
# Deviations of q(z) in steps: at a log-variance of zero, which is that of
# rounding, and the range that has tables.
USUAL_DEVIATION = 12 ** -.5
DEVIATIONS = np.geomspace(1 / 8, 8, 64)
# What 1.0 is in a gradient, and in the two factors of a sample's noise.
GRADIENT_ONE = 2 ** 12
NOISE_ONE = 2 ** 7
# Gradients are tabulated over residuals in these fractions of a table's width.
CELLS_PER_WIDTH = 16
CELLS = 8 * CELLS_PER_WIDTH


def arrays(scales: np.ndarray, z_tables: freezing.Arrays) -> freezing.Arrays:
  """Takes the scales of y and the tables of z's prior, and returns all tables."""
  spacing = math.log(DEVIATIONS[1] / DEVIATIONS[0])
  quantiles = [statistics.NormalDist().inv_cdf((i + .5) / 256) for i in range(256)]
  return {
      **weights.prefixed("z_tables", z_tables),
      **_coding_tables("y", scales),
      **_coding_tables("q", DEVIATIONS * SYMBOLS_PER_STEP),
      **weights.prefixed("bbvi", {
          "normal": _integers(np.array(quantiles) * NOISE_ONE),
          "deviations": _integers(DEVIATIONS * SYMBOLS_PER_STEP * NOISE_ONE),
          "first_index": fixed_point.to_fixed(
              math.log(USUAL_DEVIATION / DEVIATIONS[0]) / spacing),
          "index_gain": fixed_point.to_fixed(.5 / spacing),
          "entropy_slope": _integers(GRADIENT_ONE / math.log(2)),
          "prior_slopes": _prior_slopes(z_tables),
          **_likelihood_slopes(scales)}),
  }


def _coding_tables(name: str, scales: np.ndarray) -> freezing.Arrays:
  counts, table_scales, table_means = gaussians.layout(scales)
  tables = freezing.gaussian_tables(table_scales, table_means)
  return {f"{name}_counts": counts, **weights.prefixed(f"{name}_tables", tables)}


def _likelihood_slopes(scales: np.ndarray) -> freezing.Arrays:
  """How the bits of y change with its residual and its log-scale."""
  widths = np.sqrt(scales ** 2 + 1 / 64)
  residuals = (np.arange(CELLS) + .5) / CELLS_PER_WIDTH * widths[:, None]
  inputs = [tf.constant(residuals), tf.constant(np.log(scales)[:, None] + 0 * residuals)]
  with tf.GradientTape() as tape:
    tape.watch(inputs)
    bits = rates.gaussian_bits(*inputs)
  by_residual, by_scale = (slope.numpy() for slope in tape.gradient(bits, inputs))
  # A scale that is clipped gains nothing by going further.
  by_scale[0], by_scale[-1] = np.minimum(by_scale[0], 0), np.maximum(by_scale[-1], 0)
  return {"cells_per_step": fixed_point.to_fixed(CELLS_PER_WIDTH / widths),
          "residual_slopes": _integers(by_residual * GRADIENT_ONE),
          "scale_slopes": _integers(by_scale * GRADIENT_ONE)}


def _prior_slopes(tables: freezing.Arrays) -> np.ndarray:
  """For each table: the change in bits from below it, through it, to above it."""
  slopes = []
  for counts in range_coding.frequencies(tables["cdf"], tables["sizes"]):
    slopes += [[-1.], -np.diff(np.log2(counts)), [1.]]
  return _integers(np.concatenate(slopes) * GRADIENT_ONE)


def _integers(values: np.ndarray | float) -> np.ndarray:
  return np.array(np.rint(values), np.int32)
