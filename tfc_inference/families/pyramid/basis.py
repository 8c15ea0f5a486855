"""The Karhunen-Loève transform that makes an untrained pyramid a transform codec."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.families.pyramid import transforms

# Of the names that `fit` gives.
PREFIXES = ("basis/", "deviations/")


def fit(levels: Sequence[transforms.Level], patches: np.ndarray) -> dict[str, np.ndarray]:
  """Each level's `basis`, strongest direction first, and the `deviations` along it.

  Args:
    levels: Of the trunk.
    patches: uint8 `[count, side, side, 3]`, with a side that the levels divide.
  """
  # Photos are more often wide and upright than the images to come may be.
  turned = [np.rot90(patch, index)[::1 if index % 8 < 4 else -1]
            for index, patch in enumerate(patches)]
  x, arrays = np.stack(turned).astype(np.float32) / 255 - .5, {}
  for index, level in enumerate(levels):
    x = tf.nn.space_to_depth(x, level.factor).numpy()
    rows = x.reshape(-1, x.shape[-1]).astype(np.float64)
    variances, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    arrays[f"basis/{index}"] = basis = vectors[:, ::-1].astype(np.float32)
    arrays[f"deviations/{index}"] = np.sqrt(np.maximum(variances[::-1], 1e-6), dtype=np.float32)
    x = x @ basis[:, :level.channels]
  return arrays
