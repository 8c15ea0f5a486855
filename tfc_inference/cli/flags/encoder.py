"""The flags that steer the encoder."""

import argparse

from tfc_inference import options


def add(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--quality", type=float,
                      help="From 1 (smallest) to 9, fractions too. Default: 4.")
  parser.add_argument("--lambda", type=float, dest="lmbda",
                      help="The trade-off to refine for. Default: the model's own.")
  parser.add_argument("--target_bpp", type=float,
                      help="Aim for 97%% to 100%% of this many bits per pixel.")
  parser.add_argument("--target_psnr", type=float,
                      help="Aim for this PSNR in dB, or up to 0.15 dB more.")
  parser.add_argument("--target_ssimulacra2", type=float, metavar="S",
                      help="Aim for this score, or up to 0.5 more: 70 is high quality, and 90 "
                           "looks lossless.")
  parser.add_argument("--lossless", action="store_true",
                      help="Keep every pixel, hidden colour included.")
  parser.add_argument("--method", choices=options.METHODS + options.BITS_BACK_METHODS,
                      help="Default: mean_field, or soft with one of TFC's models, or bb_sga with "
                           "a bits-back model.")
  parser.add_argument("--importance", metavar="MASK",
                      help="A gray image that says how much each pixel's error counts.")
  parser.add_argument("--exact_hidden", action="store_true",
                      help="Count the colour under transparent pixels too.")
  parser.add_argument("--keep_metadata", action="store_true",
                      help="Carry EXIF, XMP and the resolution in the file.")
  add_effort(parser)


def add_effort(parser: argparse.ArgumentParser) -> None:
  parser.add_argument("--preset", choices=options.PRESETS,
                      help="How long to search; paper is the published recipe.")
  parser.add_argument("--steps", type=int, help="Steps, in place of the preset's.")
  parser.add_argument("--seed", type=int, default=0, help="For the search's noise.")
  parser.add_argument("--max_seconds", type=float, metavar="S",
                      help="Shorten each image's search to fit. The bytes then vary between runs.")
  parser.add_argument("--metric", choices=options.METRICS,
                      help="What to search for. Default: mse, or perceptual for a target of "
                           "SSIMULACRA2.")
  parser.add_argument("--xla", choices=options.XLA_MODES,
                      help="Whether XLA compiles the search. Default: auto, which is on a GPU.")


def count(text: str) -> int:
  if not text.isdecimal() or not int(text):
    raise argparse.ArgumentTypeError("give a whole number from 1")
  return int(text)
