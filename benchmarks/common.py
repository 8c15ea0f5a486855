"""What the benchmarks share. It imports no TensorFlow."""

import argparse
import pathlib
from collections.abc import Callable

import numpy as np
from PIL import Image

ROOT = pathlib.Path(__file__).resolve().parents[1]


class Subcommands:
  """A command line whose subcommands are functions, with their docstrings as help."""

  def __init__(self, description: str):
    self._parser = argparse.ArgumentParser(description=description)
    self._subparsers = self._parser.add_subparsers(required=True, metavar="BENCHMARK")

  def add(self, function: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
    """Returns the parser for the arguments of `function`."""
    parser = self._subparsers.add_parser(function.__name__, help=function.__doc__,
                                         description=function.__doc__)
    parser.set_defaults(function=function)
    return parser

  def run(self) -> None:
    args = self._parser.parse_args()
    args.function(args)


def read_rgb(path: str | pathlib.Path, side: int | None = None) -> np.ndarray:
  """Returns uint8 `[height, width, 3]`: the image, or at most its middle `side` x `side` pixels."""
  rgb = np.asarray(Image.open(path).convert("RGB"))
  if side is None:
    return rgb
  top, left = (max(length - side, 0) // 2 for length in rgb.shape[:2])
  return rgb[top:top + side, left:left + side]
