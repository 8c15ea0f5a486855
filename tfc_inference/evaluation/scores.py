"""The measures of quality that a curve can be drawn in. Nothing here imports TensorFlow."""

import dataclasses
import math
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Score:
  """One measure. Its mean is taken over the images, and then put on its axis.

  Attributes:
    column: Its field in `measuring.Result`, and so in results.csv.
    title: For people.
    metric: The `--metric` that aims at it.
    keys: Its names in CompressAI's JSON, the present one first.
    highest: What a perfect picture gets.
    to_axis: Gives the value that BD-rates integrate over.
    unit: Of that value.
  """

  column: str
  title: str
  metric: str
  keys: tuple[str, ...]
  highest: float = math.inf
  to_axis: Callable[[float], float] = float
  unit: str = "dB"

  @property
  def table(self) -> str:
    """The file of its BD-rates."""
    return "bd_rate.csv" if self is PSNR else f"bd_rate_{self.column}.csv"


def _decibels(similarity: float) -> float:
  return math.inf if similarity >= 1 else -10 * math.log10(1 - similarity)


PSNR = Score("psnr", "PSNR", "mse", ("psnr-rgb", "psnr"))
MSSSIM = Score("msssim", "MS-SSIM", "ms-ssim", ("ms-ssim-rgb", "ms-ssim"), 1., _decibels)
BY_NAME = {"psnr": PSNR, "ms-ssim": MSSSIM}
ALL = tuple(BY_NAME.values())


def aimed_at(metric: str | None) -> Score:
  return next((score for score in ALL if score.metric == metric), PSNR)
