"""The range coder's tables.

They lie end to end in one vector. Each is its precision, which is 16 here, and then its
cumulative weights, which rise strictly from 0 to 2^16.
"""

import heapq
import math

import numpy as np

from tfc_inference.tf_runtime import tf
from tfc_inference.tf_runtime.tfc_standin import stream


def starts(cdf: tf.Tensor) -> tf.Tensor:
  """Where each table has its zero."""
  return _places(tf.equal(cdf, 0))


def ends(cdf: tf.Tensor) -> tf.Tensor:
  """Where each table has its total."""
  return _places(tf.equal(cdf, stream.WORD))


def medians(cdf: tf.Tensor) -> tf.Tensor:
  """Where each table has the lower edge of its median symbol."""
  return _places((cdf[:-1] <= stream.WORD // 2) & (cdf[1:] > stream.WORD // 2))


def _places(mask: tf.Tensor) -> tf.Tensor:
  return tf.cast(tf.where(mask)[:, 0], tf.int32)


def pmf_to_quantized_cdf(pmf: np.ndarray, precision: int) -> tf.Tensor:
  """Cumulative integer weights of at least one each, which sum to `2 ** precision`.

  The masses are rounded, and what the sum is then off by is settled a unit at a time,
  where that is best for the expected code length. Of two equal masses TFC may pick the other.
  """
  total = 2 ** precision
  if len(pmf) > total or not np.all(np.isfinite(pmf) & (pmf >= 0)):
    raise ValueError(f"a table needs at most {total} masses, all finite and not negative")
  masses, weights = pmf.tolist(), np.maximum(np.rint(pmf * total), 1).astype(int).tolist()
  missing = total - sum(weights)
  step = 1 if missing > 0 else -1

  def cost(symbol: int) -> tuple[float, int]:
    weight = weights[symbol]
    if weight + step == 0:
      return math.inf, symbol
    return masses[symbol] * math.log2(weight / (weight + step)), symbol

  queue = sorted(map(cost, range(len(weights))))
  for _ in range(abs(missing)):
    _, symbol = queue[0]
    weights[symbol] += step
    heapq.heapreplace(queue, cost(symbol))
  return tf.constant(np.cumsum([0, *weights], dtype=np.int32))
