"""Independent component analysis: the basis in which latents are sparsest."""

import numpy as np

_ITERATIONS = 300
_BLOCKS_PER_ITERATION = 4096


def rotation(blocks: np.ndarray, free_deviation: float) -> np.ndarray:
  """The rotation that makes `[blocks, places, channels]` cheapest to code.

  A block has a variance for each channel, as an entropy model will give it, and a
  deviation below `free_deviation` costs few bits. The steps are Newton's, for each pair
  of channels on its own.
  """
  random = np.random.default_rng(0)
  places, channels = blocks.shape[1:]
  flat = blocks.reshape(-1, channels)
  result = np.linalg.eigh(flat.T @ flat)[1]
  identity = np.eye(channels, dtype=np.float32)
  for iteration in range(_ITERATIONS):
    chosen = blocks[random.integers(len(blocks), size=min(_BLOCKS_PER_ITERATION, 4 * len(blocks)))]
    values = (chosen.reshape(-1, channels) @ result).reshape(chosen.shape)
    variances = np.mean(values ** 2, 1)
    weights = 1 / (variances + free_deviation ** 2) / len(chosen)
    slopes = values.reshape(-1, channels).T @ (values * weights[:, None]).reshape(-1, channels)
    ratios = variances.T @ weights
    ratios = ratios - np.diag(ratios)
    angles = (slopes - slopes.T) / places / np.maximum(ratios + ratios.T, .02)
    angles *= min(1, 2 * (1 - iteration / _ITERATIONS))
    result = result @ np.linalg.solve(identity + angles / 2, identity - angles / 2)
  return result
