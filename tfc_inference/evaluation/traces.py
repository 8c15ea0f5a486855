"""The true and the relaxed objective during a refinement (the paper's Figure 3)."""

from collections.abc import Sequence

import numpy as np

from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.search import loop, tiled


def trace(coding: encode.Encoder, rgb: np.ndarray) -> np.ndarray:
  """Rows of step, true cost and relaxed cost: the model's estimates, per pixel."""
  bench, rows = coding.workbench([pictures.Picture(rgb)]), []
  rate_index = bench.rate_index(coding.lmbda)

  def observe(done: loop.Round, runs: Sequence[loop.Run]) -> None:
    rows.append([done.last, sum(float(run.true_cost()[0]) for run in runs),
                 sum(run.relaxed_cost for run in runs)])

  with coding.plan.applied():
    tiled.refine(coding.model, bench.search_config, coding.plan,
                 bench.problem(rate_index, bench.prices(coding.lmbda)), bench.analyze(rate_index),
                 coding.chosen.seed, observer=observe)
  return np.reshape(rows, [-1, 3]) / [1, rgb.size / 3, rgb.size / 3]
