"""The orthonormal bases that make an untrained pyramid a transform codec.

Each is the Karhunen-Loève transform (KLT) of training patches. The last is then turned
so that the latents are sparse.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from tfc_inference.models import sparsity
from tfc_inference.models.pyramid import transforms

# Of the names that `fit` gives.
PREFIXES = ("basis/", "deviations/")
# About half a quantization step at a middle quality.
_FREE_DEVIATION = .1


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
  # The KLT blends directions of equal strength, such as edges at all angles. Training takes
  # longer to part them than to learn everything else.
  rows = x.reshape(-1, x.shape[-1])
  turn = sparsity.rotation(rows[:, None], _FREE_DEVIATION)
  deviations = np.sqrt(np.mean(np.square(rows @ turn), 0) + 1e-6)
  order = np.argsort(-deviations, kind="stable")
  basis[:, :len(order)] = basis[:, :len(order)] @ turn[:, order]
  arrays[f"deviations/{len(levels) - 1}"][:len(order)] = deviations[order]
  return arrays
