"""Patches that stand in for a large image, where the encoder only has to make a choice."""

import dataclasses

import numpy as np

# The patches of a mosaic, and how many of them lie side by side.
_COUNT, _ACROSS = 8, 4
# Every so many rows tell how busy a patch is.
_ROW_STEP = 4


@dataclasses.dataclass(frozen=True)
class Sample:
  """Square patches of this `side`, by their top left `corners`."""

  side: int
  corners: list[tuple[int, int]]

  @classmethod
  def of(cls, rgb: np.ndarray, weights: np.ndarray | None, side: int,
         by_cost: bool = False) -> "Sample | None":
    """Spreads the patches evenly from the calmest to the busiest, unless the image is small.

    With `by_cost`, each stands for an equal share of the image's detail, and not of its area.
    """
    height, width = rgb.shape[:2]
    if height * width < 2 * _COUNT * side ** 2 or min(height, width) < side:
      return None
    corners = [(min(top, height - side), min(left, width - side))
               for top in range(0, height, side) for left in range(0, width, side)]

    def detail(top: int, left: int) -> float:
      box = np.s_[top:top + side:_ROW_STEP, left:left + side]
      steps = np.log1p(np.abs(np.diff(rgb[box].sum(-1, np.float32))))
      return float(np.mean(steps if weights is None else steps * weights[box][:, 1:]))

    details = np.array([detail(*corner) for corner in corners])
    order = np.argsort(details, kind="stable")
    shares = np.cumsum(details[order] + 1e-9 if by_cost else np.ones(len(order)))
    places = shares.searchsorted((np.arange(_COUNT) + .5) / _COUNT * shares[-1])
    return cls(side, [corners[index] for index in order[places]])

  def cut(self, plane: np.ndarray) -> np.ndarray:
    """Returns the mosaic of `[height, width, ...]`."""
    patches = [plane[top:top + self.side, left:left + self.side] for top, left in self.corners]
    return np.vstack([np.hstack(patches[start:start + _ACROSS])
                      for start in range(0, _COUNT, _ACROSS)])
