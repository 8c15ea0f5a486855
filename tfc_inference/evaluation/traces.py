"""The true and the relaxed objective during a refinement (the paper's Figure 3)."""

from collections.abc import Sequence

import numpy as np

from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.search import loop, tiled


def trace(coding: encode.Encoder, rgb: np.ndarray) -> np.ndarray:
  """Rows of step, true cost and relaxed cost: the model's estimates, per pixel."""
  encoder, rows = coding.for_image(pictures.Picture(rgb)), []
  rate_index = encoder.rate_index(coding.lmbda)

  def observe(done: loop.Round, runs: Sequence[loop.Run]) -> None:
    rows.append([done.last, sum(float(run.true_cost()[0]) for run in runs),
                 sum(run.relaxed_cost for run in runs)])

  with coding.device_config.applied():
    tiled.refine(coding.model, coding.search_config, coding.device_config,
                 encoder.problem(rate_index, encoder.lambdas(coding.lmbda)),
                 encoder.analyze(rate_index),
                 coding.options.seed, observer=observe)
  return np.reshape(rows, [-1, 3]) / [1, rgb.size / 3, rgb.size / 3]
