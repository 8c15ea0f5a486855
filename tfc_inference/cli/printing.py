"""What --verbose prints."""

from typing import TYPE_CHECKING

import tqdm

from tfc_inference import errors
from tfc_inference.imaging import pictures
from tfc_inference.jobs import report

if TYPE_CHECKING:
  from tfc_inference.encoding import trials


def metrics(original: pictures.Picture, decoded: pictures.Picture,
            trial: "trials.Trial", side_info_bytes: int) -> None:
  """The five lines of bmshj2018.py, and three more for a bits-back file."""
  from tfc_inference.imaging import metrics
  msssim = metrics.msssim(original.rgb, decoded.rgb)
  print(f"Mean squared error: {trial.mse:0.4f}")
  print(f"PSNR (dB): {trial.psnr:0.2f}")
  print(f"Multiscale SSIM: {msssim:0.4f}")
  print(f"Multiscale SSIM (dB): {metrics.decibels(1 - msssim):0.2f}")
  print(f"Bits per pixel: {trial.bpp:0.4f}")
  if trial.free_bits is not None:
    got_back = min(trial.free_bits, 8 * side_info_bytes)
    print(f"Gross rate (bpp): {trial.bpp:0.4f}")
    print(f"Bits got back: {got_back} of {trial.free_bits} free")
    print(f"Net rate (bpp): {trial.bpp - 8 * side_info_bytes / trial.pixels:0.4f}")


def row(result: report.Row) -> None:
  figures = "" if result.bpp is None else f", {result.bpp:.4f} bpp, {result.psnr:.2f} dB"
  tqdm.tqdm.write(errors.printable(f"{result.input}: {result.status}{figures}"))
