"""The flags that say which model to use."""

import argparse

from tfc_inference.storage import folders


def add(parser: argparse.ArgumentParser, bits_back: bool) -> None:
  """These stand before or after the command, whose own defaults would undo the former."""
  parser.add_argument(
      "--model_path", default=argparse.SUPPRESS,
      help="Where train saves the model and the other commands find it, or the name of a "
           f"bundled model ({', '.join(folders.BUNDLED_BY_FAMILY.values())}). Default: "
           f"{folders.DEFAULT_FOLDERS[bits_back]}, or the bundled model if that "
           "folder does not exist.")
  parser.add_argument(
      "--bits_back", action="store_true", default=argparse.SUPPRESS,
      help=argparse.SUPPRESS if bits_back else "Do what examples/bb_sga.py does: "
      "train and default to a bits-back model.")
