"""The numbers of the mean-field updates, for each kind of model, metric and length of search.

`benchmarks/tune.py` finds them, on crops of training images, and writes `tunings.csv`.
"""

import csv
import dataclasses
import functools
import pathlib
from typing import Any, NamedTuple

import numpy as np

TABLE = pathlib.Path(__file__).with_suffix(".csv")


class Tuning(NamedTuple):
  """Positive floats, or in a graph their tensors.

  A higher first temperature and a lower first curvature let more latents change their integer,
  and take more steps to settle. More momentum and longer steps get there sooner, until neighbours
  overshoot together.

  Attributes:
    first_temperature: In bits.
    last_temperature: Towards which it falls.
    first_curvature: A factor for the parabola's. A high one pulls towards the nearest integer.
    last_curvature: Towards which it moves.
    stiffening: The power of the progress with which it does so.
    momentum: The share of a move that the next one repeats. It fades out at the end.
    least_step: The least share of the way to its mean that a latent goes in a step.
    first_step: The first such share.
    largest_step: The largest.
    growth: The factor on that share after a step that did not turn back.
    slope_weight: A factor for the distortion's gradient.
    context_weight: One for a latent's effect on the others: on their bits, or on their grid.
    final_curvature: In the very last step, which is cold and has no momentum.
    final_step: The share of the way in that step.
    hyper_rate: The first learning rate of hyper-latents.
    trust: How many times as curved as its parabola the distortion may prove at a place, before the
      parabola there follows it.
  """

  first_temperature: Any
  last_temperature: Any
  first_curvature: Any
  last_curvature: Any
  stiffening: Any
  momentum: Any
  least_step: Any
  first_step: Any
  largest_step: Any
  growth: Any
  slope_weight: Any
  context_weight: Any
  final_curvature: Any
  final_step: Any
  hyper_rate: Any
  trust: Any


@dataclasses.dataclass(frozen=True)
class Tunings:
  """Those of one model and metric, by rising `lengths`."""

  lengths: tuple[int, ...]
  rows: tuple[Tuning, ...]

  def at(self, steps: int) -> Tuning:
    """Interpolates between the tuned lengths, in logarithms."""
    return Tuning(*(float(np.exp(np.interp(np.log(steps), np.log(self.lengths), column)))
                    for column in np.log(self.rows).T))


def read() -> dict[tuple[str, str], dict[int, Tuning]]:
  """The table, by model and metric, and then by length."""
  table: dict[tuple[str, str], dict[int, Tuning]] = {}
  for row in csv.DictReader(TABLE.read_text("utf-8").splitlines()):
    table.setdefault((row["model"], row["metric"]), {})[int(row["steps"])] = Tuning(
        *(float(row[name]) for name in Tuning._fields))
  return table


@functools.cache
def of(model: str, metric: str) -> Tunings:
  """`model` is the bundled model that is most like the one in use."""
  return Tunings(*zip(*sorted(read()[model, metric].items()), strict=True))
