"""Finds the weights of a picture's Wiener filter: least squares, with a price on their bits."""

from typing import NamedTuple

import numpy as np

from tfc_inference.models.pyramid import adaptation, wiener

SYMBOLS = np.array(adaptation.SYMBOLS)
# So many pixels' features stay in the processor's cache.
_STRIP = 2 ** 14
# The spreads and the symbols are chosen in turn: from which spreads, and how often.
_FIRST_SPREADS, _ROUNDS = (9, 5), 3
# For each weight, by how many colours its output lies past its input.
_SHIFTS = (np.arange(3) - np.arange(3 * wiener.TAPS)[:, None]) % 3


class Squares(NamedTuple):
  """Weights w lower a picture's cost by `sum(2 w * slopes - w * (curvatures @ w))` bits."""

  curvatures: np.ndarray
  slopes: np.ndarray


def squares(pixels: np.ndarray, errors: np.ndarray, lambdas: np.ndarray, limit: float) -> Squares:
  """For `[1, height, width, 3]`, and the bits of a squared error as `[height, width]`."""
  curvatures, slopes = np.zeros([3 * wiener.TAPS] * 2), np.zeros([3 * wiener.TAPS, 3])
  count = max(_STRIP // lambdas.shape[1], 4 * wiener.RADIUS)
  for top in range(0, len(lambdas), count):
    above, own = min(top, wiener.RADIUS), slice(top, top + count)
    around = wiener.neighbours(pixels[:, top - above:top + count + wiener.RADIUS])
    roots = np.sqrt(lambdas[own], dtype=np.float32).ravel()
    features = roots * wiener.features([each[:, above:above + count] for each in around], limit)
    curvatures += features @ features.T
    slopes += features @ (roots * wiener.as_planes(errors[:, own]).reshape(3, -1)).T
  gains = wiener.INPUT_GAINS[:, None]
  return Squares(curvatures * gains * gains.T, slopes * gains)


def best(given: Squares, bits: np.ndarray,
         start: adaptation.Adaptation) -> adaptation.Adaptation | None:
  """`start` with a filter, if one pays. `bits` are of each of `SYMBOLS` under each spread."""
  most, found = 0., None
  for precision in adaptation.PRECISIONS:
    unit, spreads = adaptation.weight_unit(precision), np.array(_FIRST_SPREADS)
    scaled = Squares(given.curvatures * unit ** 2, given.slopes * unit)
    for _ in range(_ROUNDS):
      symbols = np.stack([_rounded(scaled, colour, bits[spreads]) for colour in range(3)], 1)
      own, *crossed = (symbols[shift == _SHIFTS].reshape(-1, 3) for shift in range(3))
      costs = np.stack([bits[:, np.ravel(each) - SYMBOLS[0]].sum(1) for each in (own, crossed)])
      spreads = costs.argmin(1)
      gain = (symbols * (2 * scaled.slopes - scaled.curvatures @ symbols)).sum()
      if (gain := gain - costs.min(1).sum()) > most:
        most, found = gain, start._replace(
            precision=np.array([precision], np.int32), own=own, crossed=np.stack(crossed))
  return found


def _rounded(given: Squares, colour: int, bits: np.ndarray) -> np.ndarray:
  """One colour's symbols. Those not yet rounded make up for the rest, and the dear ones go last."""
  is_crossed = np.sign(_SHIFTS[:, colour])
  order = np.argsort(is_crossed, kind="stable")
  # Like features could otherwise cancel each other with huge weights.
  variances = np.exp2(-bits) @ SYMBOLS ** 2
  curvatures = (given.curvatures + np.diag(1 / (variances[is_crossed] + .3)))[np.ix_(order, order)]
  # Rounding in float32 sums must not leave a direction with no curvature.
  curvatures += np.diag(1e-5 * np.diag(curvatures))
  root = np.linalg.cholesky(curvatures).T
  exact = np.linalg.solve(curvatures, given.slopes[order, colour])
  misses, symbols = np.zeros_like(exact), np.zeros(len(exact), np.int32)
  for place in reversed(range(len(exact))):
    costs = np.square(root[place, place] * (SYMBOLS - exact[place]) + root[place] @ misses)
    symbols[order[place]] = SYMBOLS[np.argmin(costs + bits[is_crossed[order[place]]])]
    misses[place] = symbols[order[place]] - exact[place]
  return symbols
