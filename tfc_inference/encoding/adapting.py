"""Fits the decoder to each picture, where the model's files have room for that."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.decoding import adaptation as adaptation_lib
from tfc_inference.encoding import goals, trials
from tfc_inference.families.pyramid import angles, codec
from tfc_inference.inference import family
from tfc_inference.networks import numpy_backend
from tfc_inference.networks.pyramid import architecture, colours

# As shares of the bits. Below the first, `angles.bits` promises too little to try. The second is
# what unrefined files must gain, since the search can make up for part of a poor turn.
_WORTH_A_TRY, _WORTH_A_TURN = .002, .002


def turned(bench: trials.Workbench, setting: tf.Tensor, prices: np.ndarray,
           plain: Sequence[trials.Trial]) -> trials.Workbench:
  """Turns the colours of those pictures whose unrefined files then cost less than `plain`."""
  if not bench.model.adapts:
    return bench
  tried = [_with_turn(bench.pyramid, goal, setting) for goal in bench.goals]
  other, chosen = bench.with_goals(tried), list(bench.goals)
  for index, (goal, price, before) in enumerate(zip(tried, prices, plain, strict=True)):
    if goal.adaptation:
      after = other.measure(other.analyze(setting), setting, index, decode=False)
      if after.cost(price) < before.cost(price) - _WORTH_A_TURN * before.bpp:
        chosen[index] = goal
  return (other if any(goal.adaptation for goal in chosen) else bench).with_goals(chosen)


def _with_turn(model: codec.Codec, goal: goals.Goal, setting: tf.Tensor) -> goals.Goal:
  rgb = family.extend(goal.for_latents[0][None], family.STRIDE, architecture.LEAST_SIDE)
  values, step = angles.coefficients(rgb[0].numpy()), float(model.step_sizes(setting)[-1])
  rows, columns = values.shape[:2]

  def symbols(angles: np.ndarray, unit: float) -> np.ndarray:
    return np.rint(angles / unit).astype(np.int32)

  def bits(each: adaptation_lib.Adaptation) -> float:
    matrices = each.field(rows, columns)[0, ..., 9:].reshape(rows, columns, 3, 3)
    turned = values @ (colours.AXES.T @ matrices.swapaxes(2, 3) @ colours.AXES)
    return angles.bits(turned, step) + 8 * len(model.adaptation_string(each))

  whole = symbols(angles.of_whole(values, step), adaptation_lib.WHOLE_UNIT)
  grid = angles.of_grid(values, np.float32(whole * adaptation_lib.WHOLE_UNIT), step)
  even = adaptation_lib.Adaptation.none(numpy_backend, rows, columns)._replace(whole=whole)
  least, best = min(((bits(each), each) for each in (
      even, even._replace(grid=symbols(grid, adaptation_lib.GRID_UNIT)))), key=lambda pair: pair[0])
  if least >= (1 - _WORTH_A_TRY) * angles.bits(values, step):
    return goal
  return dataclasses.replace(goal, adaptation=best)
