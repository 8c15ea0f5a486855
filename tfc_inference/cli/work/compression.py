"""One file: compress, and albums."""

import argparse
import sys
from collections.abc import Sequence
from typing import TextIO

from tfc_inference import api, errors, options
from tfc_inference.batch import tasks, workers
from tfc_inference.cli import outputs
from tfc_inference.encoder import albums, candidates, encode, weighting
from tfc_inference.images import image_files, metrics, pictures
from tfc_inference.search import interface
from tfc_inference.search import msssim as msssim_lib
from tfc_inference.system import files, stamps


def compress(args: argparse.Namespace, model: interface.Model, chosen: options.Options,
             picture: pictures.Picture, side_info: bytes, output: str) -> int:
  """Returns the size of the output."""
  stamp = stamps.joint(map(files.stamp_of, filter(None, [args.input_file, args.side_info])))
  with errors.about(args.input_file):
    trial, = encode.Encoder.of(model, chosen, show_progress=True).encode([picture], side_info)
  files.write(output, trial.data, stamp)
  if args.verbose:
    lines = _metrics(weighting.WeightedImage.of(picture, chosen), api.decode(model, trial.data),
                     trial,
                     len(side_info))
    print(*lines, sep="\n", file=_beside(output))
  return len(trial.data)


def _metrics(goal: weighting.WeightedImage, decoded: pictures.Picture, trial: candidates.Candidate,
             side_info_bytes: int) -> list[str]:
  """The five lines of bmshj2018.py, three more for a bits-back file, and SSIMULACRA2."""
  msssim = msssim_lib.score(*goal.seen(decoded.rgb))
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
  return [*lines, f"SSIMULACRA2: {goal.ssimulacra2(decoded.rgb):0.2f}"]


def _beside(output: str) -> TextIO:
  """Where text does not get into the output."""
  return sys.stderr if files.is_standard_output(output) else sys.stdout


def pack_album(args: argparse.Namespace, model: interface.Model, chosen: options.Options,
               paths: Sequence[str]) -> None:
  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  stamp = stamps.joint(map(files.stamp_of, paths))
  data = albums.pack(model, named, chosen, args.keep_metadata)
  files.write(args.album, data, stamp)
  if not any(map(files.is_stream, paths)):  # A pipe cannot be read again.
    outputs.warn_if_larger(args.album, len(data), sum(len(files.read(path)) for path in paths))
    with_exif = (path for path in paths if workers.has_exif(files.read(path)))
    if not args.keep_metadata and (first := next(with_exif, None)):
      outputs.warn_of_exif(first)
  if args.verbose:
    print(f"{len(paths)} images in {len(data)} bytes", file=_beside(args.album))


def unpack_album(args: argparse.Namespace, model: interface.Model, data: bytes) -> None:
  stamp = files.stamp_of(args.album)
  with errors.about(args.album):
    for name, picture in albums.unpack(model, data, args.max_pixels):
      path = files.join(args.output_dir, name + ".png")
      if not files.is_inside(path, args.output_dir):
        raise errors.Error(f"{path} leads out of the folder by a link; use a new one")
      png = image_files.encode_png(picture)
      if files.create(path, png, stamp):
        continue
      # The album chooses the names, so it may replace nothing but a cut copy of the same file.
      if files.is_stream(path) or not png.startswith(files.read(path)):
        raise errors.Error(f"{path} exists; remove it or use another --output_dir")
      files.write(path, png, stamp)
