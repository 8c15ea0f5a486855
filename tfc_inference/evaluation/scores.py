"""The measures of quality that a curve can be drawn in. Nothing here imports TensorFlow."""

import dataclasses
import math
from collections.abc import Callable

from tfc_inference.images import metrics


@dataclasses.dataclass(frozen=True)
class Score:
  """One measure. Its mean is taken over the images, and then put on its axis.

  Attributes:
    column: Its column in results.csv.
    title: Its name in messages and plots.
    metric: The `--metric` that aims at it.
    keys: Its names in CompressAI's JSON, the present one first.
    highest: What no picture is above.
    to_axis: Gives the value that BD-rates integrate over.
    unit: Of that value.
    lowest: What no picture is below.
    least_side: In pixels. A smaller picture has no score.
  """

  column: str
  title: str
  metric: str
  keys: tuple[str, ...]
  highest: float = math.inf
  to_axis: Callable[[float], float] = float
  unit: str = "dB"
  lowest: float = 0.
  least_side: int = 1

  @property
  def table(self) -> str:
    """The file of its BD-rates."""
    return "bd_rate.csv" if self is PSNR else f"bd_rate_{self.column}.csv"


PSNR = Score("psnr", "PSNR", "mse", ("psnr-rgb", "psnr"))
MSSSIM = Score("msssim", "MS-SSIM", "ms-ssim", ("ms-ssim-rgb", "ms-ssim"), 1.,
               lambda similarity: metrics.decibels(1 - similarity), least_side=metrics.MSSSIM_SIDE)
SSIMULACRA2 = Score("ssimulacra2", "SSIMULACRA2", "perceptual", ("ssimulacra2",), 100.,
                    unit="points", lowest=-1e9, least_side=metrics.SSIMULACRA2_SIDE)
# These two are distances, and are measured only on request.
DISTS, LPIPS = LEARNED = tuple(
    Score(title.lower(), title, "", (title.lower(),), to_axis=metrics.decibels, least_side=16)
    for title in ("DISTS", "LPIPS"))
USUAL = PSNR, MSSSIM, SSIMULACRA2
ALL = *USUAL, *LEARNED
BY_NAME = dict(zip(("psnr", "ms-ssim", "ssimulacra2", "dists", "lpips"), ALL, strict=True))


def aimed_at(metric: object) -> Score:
  """Returns the score that `--metric` optimizes, which is PSNR by default."""
  return next((score for score in ALL if score.metric == metric), PSNR)
