"""How a pyramid's weights start, and in what units the optimizer moves them.

The trunk's channels differ in size a hundredfold. So a weight is `origin + unit *
variable`, with units that make one learning rate suit every variable.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tfc_inference.models import sparsity
from tfc_inference.models.pyramid import architecture, context, transforms
from tfc_inference.networks import arithmetic
from tfc_inference.tf_runtime import tf

_TABLE_UNIT = .25
_USUAL_STEP, _LEAST_DEVIATION = .2, .04
# A change of a fraction of a step spans a block's softsign, and its output is as small.
_HIDDEN_GAIN, _GATE_GAIN, _OUTPUT_UNIT = 50., .5, .03
# The post-filter's second layer makes up for what the first one's softsign takes away.
_FILTER_GAIN, _MODULATION_UNIT = 2., .1
# About how much larger a value is at each level, for the same change in the pixels.
_GROWTH = 1.35
# The size to which the optimizer's noise and its weight decay bring a kernel's variable. If a
# block's kernels grow far past their start, so does its noise, and training switches it off.
_SETTLED_SPREAD = .15
Value = np.ndarray | float
# Of the names that `fit_bases` gives.
FITTED_PREFIXES = ("basis/", "deviations/")
# About half a quantization step at a middle quality.
_FREE_DEVIATION = .1


@dataclasses.dataclass(frozen=True)
class Kernel:
  """A weight that is `origin + unit * variable`. The variable starts with deviation `spread`."""

  shape: Sequence[int]
  unit: Value = 1.
  origin: Value = 0.
  spread: Value = 0.

  def weight(self, variable: tf.Tensor) -> tf.Tensor:
    scaled = variable * np.float32(self.unit) if np.any(self.unit != 1) else variable
    return scaled + np.float32(self.origin) if np.any(self.origin) else scaled

  def variable(self, weight: np.ndarray) -> np.ndarray:
    return (weight - self.origin) / np.where(self.unit, self.unit, np.inf)


class BlindKernel(Kernel):
  """Sums to zero over each of the three colours, which its inputs repeat."""

  def weight(self, variable: tf.Tensor) -> tf.Tensor:
    by_colour = tf.reshape(super().weight(variable), [-1, 3, self.shape[-1]])
    return tf.reshape(by_colour - tf.reduce_mean(by_colour, 0), self.shape)


@dataclasses.dataclass(frozen=True)
class Table:
  """A `[levels, channels]` weight that is a parabola in log lambda, so every batch trains all."""

  lambdas: Sequence[float]
  channels: int
  origin: Value = 0.
  is_log: bool = False
  unit: Value = _TABLE_UNIT
  spread = 0.

  @property
  def shape(self) -> Sequence[int]:
    return 3, self.channels

  @property
  def _powers(self) -> np.ndarray:
    return np.vander(np.log(np.array(self.lambdas) / .02) / 3, 3).astype(np.float32)

  def weight(self, variable: tf.Tensor) -> tf.Tensor:
    rows = tf.matmul(self._powers, variable * np.float32(self.unit)) + np.float32(self.origin)
    return tf.exp(rows) if self.is_log else rows

  def variable(self, weight: np.ndarray) -> np.ndarray:
    rows = np.log(np.maximum(weight, 1e-5)) if self.is_log else weight
    fitted = np.linalg.lstsq(self._powers, rows - self.origin, rcond=None)[0]
    return fitted / np.where(self.unit, self.unit, np.inf)


Parameters = Iterator[tuple[str, Kernel | Table]]


def describe(architecture: architecture.Architecture, lambdas: Sequence[float],
             fitted: Mapping[str, np.ndarray]) -> dict[str, Kernel | Table]:
  """Every trained weight by name. `fitted` is what `fit_bases` rerotated."""
  # The best step for an orthonormal transform at a high rate.
  steps = np.sqrt(18 / math.log(2) / np.array(lambdas))[:, None] / 255
  trunk, channels = architecture.levels[-1].channels, sum(architecture.context.sizes)
  deviations = fitted[f"deviations/{len(architecture.levels) - 1}"]
  deviations = np.pad(deviations, (0, channels), "edge")[:channels]
  result = dict(_transforms(architecture, lambdas, fitted))
  # In a unit that follows the step, the blocks have nearly the same job at every quality.
  result["unit"] = Table(lambdas, 1, np.log(steps / _USUAL_STEP), is_log=True, unit=0.)
  # Photos would teach the details ever larger steps, and sharp patterns need them.
  result["steps"] = Table(lambdas, channels, np.log(steps), is_log=True,
                          unit=.1 * (np.arange(channels) < trunk))
  result["analysis/dead_zones"] = Table(lambdas, channels, math.log(.2), is_log=True)
  parts = np.split(deviations, np.cumsum(architecture.context.sizes))
  for model, own in zip(architecture.context.groups, parts, strict=False):
    result |= _group(model, lambdas, own, steps)
  return result | dict(_corrections(architecture, lambdas))


def _transforms(architecture: architecture.Architecture, lambdas: Sequence[float],
                fitted: Mapping[str, np.ndarray]) -> Parameters:
  for (side, index), blocks in architecture.transforms.blocks.items():
    channels = architecture.levels[index].channels
    deviations = np.maximum(fitted[f"deviations/{index}"][:channels], _LEAST_DEVIATION)
    yield f"{side}/{index}/mix", Kernel(
        (1, 1, channels, channels), .1 * _damping(deviations), np.eye(channels))
    if blocks:
      yield f"{side}/{index}/gain", Table(lambdas, channels, is_log=True, unit=.1)
    for block in blocks:
      for layer in block.inward:
        yield _settled(layer, _HIDDEN_GAIN / _GROWTH ** index if layer.size > 1 else 1.)
      yield _settled(block.gate, _GATE_GAIN)
      yield from _layer(block.out, lambdas, _OUTPUT_UNIT, is_random=False)


def _corrections(architecture: architecture.Architecture,
                 lambdas: Sequence[float]) -> Parameters:
  """The weights of the step modulations and the post-filter."""
  for modulation in architecture.step_modulations.values():
    yield from _layer(modulation.hidden, lambdas)
    yield from _layer(modulation.out, lambdas, _MODULATION_UNIT, is_random=False)
  if layers := architecture.post_filter:
    name, first = _settled(layers.first, _HIDDEN_GAIN)
    yield name, BlindKernel(first.shape, first.unit, spread=first.spread)
    yield _settled(layers.second, _FILTER_GAIN)
    yield _settled(layers.gate, _GATE_GAIN)
    yield from _layer(layers.out, lambdas, _OUTPUT_UNIT / layers.out.size, is_random=False)
    yield "filter/gain", Table(lambdas, 1, is_log=True, unit=.1)


def _settled(layer: arithmetic.Conv, gain: float) -> tuple[str, Kernel]:
  """A kernel that keeps about the size that it starts with."""
  unit = gain / (_SETTLED_SPREAD * math.sqrt(layer.size ** 2 * layer.inputs))
  return f"{layer.name}/kernel", Kernel(layer.shape, unit, spread=_SETTLED_SPREAD)


def _group(model: context.GroupModel, lambdas: Sequence[float], deviations: np.ndarray,
           steps: np.ndarray) -> Parameters:
  """The context model's weights for one group of channels with these `deviations`."""
  ring = 1. - np.pad([[1.]], 1)[..., None, None]
  for layer in model.layers:
    unit = ring if layer in model.hollow_layers else 1.
    if layer in model.linear:
      yield from _layer(layer, lambdas, unit * .5 * _damping(deviations), is_random=False)
    elif layer == model.out:
      yield from _layer(layer, lambdas, .5, is_random=False)
    else:
      yield from _layer(layer, lambdas, unit)
  spreads, channels = np.minimum(deviations, 1) / steps, len(deviations)
  yield f"{model.name}/log_scale", Table(lambdas, channels, np.log(.06 + .25 * spreads))
  if model.group.has_mean:
    yield f"{model.name}/input_gain", Table(
        lambdas, channels, -np.log(np.maximum(deviations / steps, 1)), is_log=True)
    yield f"{model.name}/mean_gain", Table(
        lambdas, channels, np.log(.1 + .25 * spreads), is_log=True)


def _layer(layer: arithmetic.Conv, lambdas: Sequence[float], unit: Value = 1.,
           is_random: bool = True) -> Parameters:
  yield f"{layer.name}/kernel", Kernel(layer.shape, unit, spread=is_random * _spread(layer))
  if layer.has_bias:
    yield f"{layer.name}/bias", Table(lambdas, layer.outputs)


def _spread(layer: arithmetic.Conv) -> float:
  return .7 / math.sqrt(layer.size ** 2 * layer.inputs)


def _damping(deviations: np.ndarray) -> np.ndarray:
  """Keeps a large channel from swamping a small one, as `[in, out]`."""
  return np.minimum(1, deviations / deviations[:, None])


def fit_bases(levels: Sequence[transforms.Level], patches: np.ndarray) -> dict[str, np.ndarray]:
  """Each level's `basis`, strongest direction first, and the `deviations` along it.

  Args:
    levels: Of the trunk.
    patches: uint8 `[count, side, side, 3]`, with a side that the levels divide.
  """
  # Photos are more often wide and upright than the images to come may be.
  rotated = [np.rot90(patch, index)[::1 if index % 8 < 4 else -1]
             for index, patch in enumerate(patches)]
  x, arrays = np.stack(rotated).astype(np.float32) / 255 - .5, {}
  for index, level in enumerate(levels):
    x = tf.nn.space_to_depth(x, level.factor).numpy()
    rows = x.reshape(-1, x.shape[-1]).astype(np.float64)
    variances, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    arrays[f"basis/{index}"] = basis = vectors[:, ::-1].astype(np.float32)
    arrays[f"deviations/{index}"] = np.sqrt(np.maximum(variances[::-1], 1e-6), dtype=np.float32)
    x = x @ basis[:, :level.channels]
  # The KLT blends directions of equal strength, such as edges at all angles. Training takes
  # longer to part them than to learn everything else.
  rows = x.reshape(-1, x.shape[-1])
  rotation = sparsity.rotation(rows[:, None], _FREE_DEVIATION)
  deviations = np.sqrt(np.mean(np.square(rows @ rotation), 0) + 1e-6)
  order = np.argsort(-deviations, kind="stable")
  basis[:, :len(order)] = basis[:, :len(order)] @ rotation[:, order]
  arrays[f"deviations/{len(levels) - 1}"][:len(order)] = deviations[order]
  return arrays
