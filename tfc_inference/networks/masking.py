"""Makes a network treat the padding of a padded input as if it lay past the edge.

A mask is `[1, rows, columns, 1]`, with 0 for padding, or None where there is none.
"""

from tfc_inference.networks import backends
from tfc_inference.networks.backends import Array


def apply(x: Array, mask: Array | None) -> Array:
  return x if mask is None else x * backends.of(x).cast(mask, x.dtype)


def enlarge(mask: Array | None, factor: int) -> Array | None:
  if mask is None or factor == 1:
    return mask
  backend = backends.of(mask)
  return backend.depth_to_space(backend.tile(mask, [1, 1, 1, factor ** 2]), factor)
