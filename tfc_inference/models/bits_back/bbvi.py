"""`reproducible_BBVI` of Algorithm 1 in integer arithmetic, and the tables that it reads.

Sender and receiver must find the same q(z) to the last bit, on whatever device.
So the forward pass, the backward pass, the noise and the update use only
integers: int64 elementwise, and float64 below 2^53 in matrix products. Every
curve is a table that is stored with the model.
"""

import dataclasses
import math
import statistics

import numpy as np

from tfc_inference.models import rates, weights
from tfc_inference.models.bits_back import decoder
from tfc_inference.models.hyperprior import freezing, stacks
from tfc_inference.networks import fixed_point, gaussians, range_coding
from tfc_inference.options import BBVI_RATE_PARTS
from tfc_inference.search import interface
from tfc_inference.tf_runtime import tf

ONE = fixed_point.ONE
# How many steps the running means of the gradient and of its size remember.
_MOMENTUM_SPAN = 4
_SIZE_SPAN = 256
# The deviation moves this many table entries where the mean moves one deviation.
_INDEX_STRIDE = 8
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


@dataclasses.dataclass(frozen=True)
class Schedule:
  """How BBVI runs. A file records it, so that the receiver can repeat it.

  Attributes:
    steps: How many. With none, q(z) is the hyper-analysis's.
    rate: The first step's length in 1/256 deviations. It falls to zero.
  """

  steps: int = 100
  rate: int = 40


class Bbvi:
  """Fits q(z) to the symbols of y.

  Calling it returns q's mean, in `1 / ONE` of a symbol of z, and the index of
  its deviation.
  """

  def __init__(self, model: decoder.Decoder, jit_compile: bool = False):
    self._model = model
    self._tables = {name: tf.cast(table, tf.int64)
                    for name, table in weights.group(model.arrays, "bbvi").items()}
    self._hyper_analysis = stacks.stored_network(model.arrays, "hyper_analysis")
    self._backward = [
        fixed_point.Convolution(tf.transpose(layer.kernel, [0, 1, 3, 2]), layer.stride,
                                transposed=False)
        for layer in model.hyper_synthesis.layers]
    channels = model.arrays["inverse_steps"].shape[1]
    self._fit = tf.function(self._run, [
        tf.TensorSpec([1, None, None, channels], tf.int32), tf.TensorSpec([], tf.int32),
        tf.TensorSpec([], tf.int32), tf.TensorSpec([], tf.int64)],
                            autograph=False, jit_compile=jit_compile)

  def __call__(self, y: tf.Tensor, rate_index: tf.Tensor,
               schedule: Schedule) -> tuple[tf.Tensor, tf.Tensor]:
    return self._fit(y, rate_index, schedule.steps, schedule.rate)

  def _run(self, y: tf.Tensor, rate_index: tf.Tensor, steps: tf.Tensor,
           rate: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    y, total = tf.cast(y, tf.int64), tf.cast(steps, tf.int64)

    def step(count: tf.Tensor, q: tf.Tensor, momentum: tf.Tensor,
             size: tf.Tensor) -> tuple[tf.Tensor, ...]:
      done = tf.cast(count, tf.int64)
      mean, index = tf.unstack(q, 2)
      deviation = tf.gather(self._tables["deviations"], _divide(index, ONE))
      noise = deviation * self._normal(done, mean)
      slope = self._slope(_clip(mean + noise), y, rate_index)
      gradient = tf.stack([
          slope, _divide(slope * noise, ONE) - self._tables["entropy_slope"]])
      momentum += _divide(gradient - momentum, tf.minimum(done + 1, _MOMENTUM_SPAN))
      size += _divide(tf.abs(gradient) - size, tf.minimum(done + 1, _SIZE_SPAN))
      length = _divide(rate * (total - done) * ONE, total * BBVI_RATE_PARTS)
      # Adam with a mean size for the root mean square, and a cap for outliers.
      move = _divide(length * momentum, tf.maximum(size, tf.abs(momentum) // 8) + 1)
      q = self._bounded(mean - _divide(move[0] * deviation, NOISE_ONE),
                        index - move[1] * _INDEX_STRIDE)
      return count + 1, *(tf.ensure_shape(x, start.shape) for x in (q, momentum, size))

    start = self._start(y, rate_index)
    _, q, _, _ = tf.while_loop(lambda count, *_: count < steps, step,
                               (0, start, 0 * start, 0 * start), parallel_iterations=1)
    return q[0], tf.cast(_divide(q[1], ONE), tf.int32)

  def _start(self, y: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    steps = ONE ** 2 // _integer(self._model.inverse_steps(rate_index))
    inputs = stacks.without_signs(y * steps, self._model.arrays["folded"])
    outputs = self._hyper_analysis(tf.cast(inputs, tf.float64))
    mean, log_variance = _halves(_integer(outputs))
    return self._bounded(
        _times(mean, self._model.at_level("mean_gains", rate_index)),
        _times(log_variance, self._tables["index_gain"]) + self._tables["first_index"])

  def _bounded(self, mean: tf.Tensor, index: tf.Tensor) -> tf.Tensor:
    highest = (self._tables["deviations"].shape[0] - 1) * ONE
    return tf.stack([_clip(mean), tf.clip_by_value(index, 0, highest)])

  def _normal(self, step: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Noise from the step and the place. Odd steps mirror the step before."""
    places = tf.reshape(tf.cast(tf.range(tf.size(like)), tf.int64), tf.shape(like))
    draws = _mix(_mix(places) + step // 2) // 2 ** 24
    return tf.gather(self._tables["normal"], draws) * (1 - 2 * (step % 2))

  def _slope(self, z: tf.Tensor, y: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    """The gradient of the bits of z and y, by a symbol of z."""
    network = self._model.hyper_synthesis
    hyper_steps = self._model.at_level("hyper_steps", rate_index)
    *hidden, output = network.activations(tf.cast(_times(z, hyper_steps), tf.float64))
    slope = self._output_slope(interface.crop_like(output, y), y, rate_index)
    missing = tf.shape(output) - tf.shape(slope)
    slope = tf.pad(slope, [[0, 0], [0, missing[1]], [0, missing[2]], [0, 0]])
    for depth in reversed(range(len(network.layers))):
      slope = fixed_point.rescale(self._backward[depth](slope),
                                  network.layers[depth].divisor)
      if depth:
        slope *= tf.sign(hidden[depth - 1])
    return _times(slope, hyper_steps) + self._prior_slope(z, rate_index)

  def _output_slope(self, output: tf.Tensor, y: tf.Tensor,
                    rate_index: tf.Tensor) -> tf.Tensor:
    mean, log_scale = _halves(output)
    indexes = _integer(self._model.scale_indexes(log_scale, rate_index))
    residual = _clip(y * ONE - _integer(self._model.mean_in_steps(mean, rate_index)))
    cells = tf.abs(residual) * tf.gather(self._tables["cells_per_step"], indexes) // ONE ** 2
    cells = indexes * CELLS + tf.minimum(cells, CELLS - 1)
    by_residual, by_scale = (tf.gather(tf.reshape(self._tables[name], [-1]), cells)
                             for name in ("residual_slopes", "scale_slopes"))
    by_mean = _times(-tf.sign(residual) * by_residual, self._model.inverse_steps(rate_index))
    return tf.cast(tf.concat([by_mean, by_scale], -1), tf.float64)

  def _prior_slope(self, z: tf.Tensor, rate_index: tf.Tensor) -> tf.Tensor:
    sizes = _integer(self._model.arrays["z_tables/sizes"])
    first, lowest, size = (
        tf.reshape(values, [-1, z.shape[-1]])[self._model.level(rate_index)]
        for values in (tf.cumsum(sizes + 1, exclusive=True),
                       _integer(self._model.arrays["z_tables/lowest"]), sizes))
    place = tf.minimum(tf.maximum(z // ONE - lowest + 1, 0), size)
    return tf.gather(self._tables["prior_slopes"], first + place)


def _integer(x: tf.Tensor) -> tf.Tensor:
  return tf.cast(x, tf.int64)


def _halves(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
  """A GPU has no kernel for `tf.split` in int64."""
  return x[..., :x.shape[-1] // 2], x[..., x.shape[-1] // 2:]


def _divide(x: tf.Tensor, divisor: tf.Tensor | int) -> tf.Tensor:
  return (x + divisor // 2) // divisor


def _clip(x: tf.Tensor) -> tf.Tensor:
  return tf.clip_by_value(x, -fixed_point.LIMIT, fixed_point.LIMIT)


def _times(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
  return _clip(_divide(_integer(x) * _integer(factor), ONE))


def _mix(x: tf.Tensor) -> tf.Tensor:
  """A 32-bit hash whose products stay inside int64."""
  for multiplier in (0x21F0AAAD, 0x735A2D97):
    x %= 2 ** 32
    x = tf.bitwise.bitwise_xor(x, x // 2 ** 15) * multiplier
  x %= 2 ** 32
  return tf.bitwise.bitwise_xor(x, x // 2 ** 15)


def build_tables(scales: np.ndarray, z_tables: freezing.Arrays) -> freezing.Arrays:
  """The arrays for coding and for BBVI, from the scales of y and the tables of z's prior."""
  spacing = math.log(DEVIATIONS[1] / DEVIATIONS[0])
  quantiles = [statistics.NormalDist().inv_cdf((i + .5) / 256) for i in range(256)]
  return {
      **weights.prefixed("z_tables", z_tables),
      **_coding_tables("y", scales),
      **_coding_tables("q", DEVIATIONS * SYMBOLS_PER_STEP),
      **weights.prefixed("bbvi", {
          "normal": _rounded(np.array(quantiles) * NOISE_ONE),
          "deviations": _rounded(DEVIATIONS * SYMBOLS_PER_STEP * NOISE_ONE),
          "first_index": fixed_point.to_fixed(
              math.log(USUAL_DEVIATION / DEVIATIONS[0]) / spacing),
          "index_gain": fixed_point.to_fixed(.5 / spacing),
          "entropy_slope": _rounded(GRADIENT_ONE / math.log(2)),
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
          "residual_slopes": _rounded(by_residual * GRADIENT_ONE),
          "scale_slopes": _rounded(by_scale * GRADIENT_ONE)}


def _prior_slopes(tables: freezing.Arrays) -> np.ndarray:
  """For each table: the change in bits from below it, through it, to above it."""
  slopes = []
  for counts in range_coding.frequencies(tables["cdf"], tables["sizes"]):
    slopes += [[-1.], -np.diff(np.log2(counts)), [1.]]
  return _rounded(np.concatenate(slopes) * GRADIENT_ONE)


def _rounded(values: np.ndarray | float) -> np.ndarray:
  return np.array(np.rint(values), np.int32)
