"""Tables for Gaussians or logistics whose mean lies between two integers."""

import dataclasses

import numpy as np

from tfc_inference.networks import backends, fixed_point
from tfc_inference.networks.backends import Array


def layout(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """How many means each scale gets, and the scale and mean of every table.

  Means are an eighth of a deviation apart or less, where 64 allow it. That
  costs about a thousandth of a bit per symbol.
  """
  counts = np.clip(2 ** np.ceil(np.log2(8 / scales)), 1, 64).astype(np.int32)
  means = [(np.arange(count) - count // 2) / count for count in counts]
  return counts, np.repeat(scales, counts), np.concatenate(means)


@dataclasses.dataclass(frozen=True)
class TableIndex:
  """Finds tables in a `layout` with these `counts`."""

  counts: Array

  def centred(self, scale_indexes: Array) -> Array:
    """The tables with a mean of zero."""
    return backends.of(self.counts).gather(self._firsts + self.counts // 2, scale_indexes)

  def locate(self, mean: Array, scale_indexes: Array) -> tuple[Array, Array]:
    """For a fixed-point mean: the integer next to it, and the table around that."""
    backend = backends.of(self.counts)
    count = backend.gather(backend.cast(self.counts, "int64"), scale_indexes)
    nearest = backend.cast((backend.cast(mean, "int64") * count + fixed_point.ONE // 2)
                           // fixed_point.ONE, "int32")
    count = backend.cast(count, "int32")
    nearest += count // 2
    origin = nearest // count
    return origin, backend.gather(self._firsts, scale_indexes) + (nearest - origin * count)

  @property
  def _firsts(self) -> Array:
    backend = backends.of(self.counts)
    return backend.cast(backend.cumsum(self.counts), "int32") - self.counts
