"""One file: compress, and albums."""

import argparse
import sys
from collections.abc import Sequence
from typing import TextIO

from tfc_inference import api, errors, options
from tfc_inference.encoding import albums, encoder, goals, trials
from tfc_inference.imaging import images, metrics, pictures
from tfc_inference.inference import family
from tfc_inference.jobs import tasks
from tfc_inference.system import files


def compress(args: argparse.Namespace, model: family.Model, chosen: options.Options,
             picture: pictures.Picture, side_info: bytes, output: str) -> None:
  with errors.about(args.input_file):
    trial, = encoder.Encoder.of(model, chosen, show_progress=True).encode([picture], side_info)
  files.write(output, trial.data)
  if args.verbose:
    lines = _metrics(goals.Goal.of(picture, chosen), api.decode(model, trial.data), trial,
                     len(side_info))
    print(*lines, sep="\n", file=_beside(output))


def _metrics(goal: goals.Goal, decoded: pictures.Picture, trial: trials.Trial,
             side_info_bytes: int) -> list[str]:
  """The five lines of bmshj2018.py, and three more for a bits-back file."""
  msssim = metrics.msssim(*goal.seen(decoded.rgb))
  lines = [f"Mean squared error: {trial.mse:0.4f}",
           f"PSNR (dB): {trial.psnr:0.2f}",
           f"Multiscale SSIM: {msssim:0.4f}",
           f"Multiscale SSIM (dB): {metrics.decibels(1 - msssim):0.2f}",
           f"Bits per pixel: {trial.bpp:0.4f}"]
  if trial.free_bits is not None:
    got_back = min(trial.free_bits, 8 * side_info_bytes)
    lines += [f"Gross rate (bpp): {trial.bpp:0.4f}",
              f"Bits got back: {got_back} of {trial.free_bits} free",
              f"Net rate (bpp): {trial.bpp - 8 * side_info_bytes / trial.pixels:0.4f}"]
  return lines


def _beside(output: str) -> TextIO:
  """Where text does not get into the output."""
  return sys.stderr if files.is_standard_output(output) else sys.stdout


def pack_album(args: argparse.Namespace, model: family.Model, chosen: options.Options,
               paths: Sequence[str]) -> None:
  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  data = albums.pack(model, named, chosen, args.keep_metadata)
  files.write(args.album, data)
  if args.verbose:
    print(f"{len(paths)} images in {len(data)} bytes", file=_beside(args.album))


def unpack_album(args: argparse.Namespace, model: family.Model, data: bytes) -> None:
  with errors.about(args.album):
    for name, picture in albums.unpack(model, data):
      path = files.join(args.output_dir, name + ".png")
      if not files.is_inside(path, args.output_dir):
        raise errors.Error(f"{path} leads out of the folder by a link; use a new one")
      png = images.encode_png(picture)
      # The album chooses the names, so it must not get to replace anything.
      if files.exists(path) and files.read(path) != png:
        raise errors.Error(f"{path} exists; remove it or use another --output_dir")
      files.write(path, png)
