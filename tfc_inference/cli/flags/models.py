"""The flags that say which model to use."""

import argparse
import os
from typing import Any

from tfc_inference.models import folders, table


class _ToEnvironment(argparse.Action):
  """There a batch's workers find the value too."""

  def __call__(self, parser: Any, namespace: Any, value: Any, option_string: Any = None) -> None:
    os.environ[self.const] = value


def add(parser: argparse.ArgumentParser, bits_back: bool) -> None:
  """These stand before or after the command, whose own defaults would undo the former."""
  parser.add_argument(
      "--model_path", default=argparse.SUPPRESS,
      help="Where train saves the model and the other commands find it, or the name of a "
           f"bundled model ({', '.join(folders.bundled_names())}), or a metagraph "
           "or a published name of TFC's tfci.py. Default: "
           f"{folders.DEFAULT_FOLDERS[bits_back]}, or the bundled model if that "
           "folder does not exist.")
  parser.add_argument(
      "--bits_back", action="store_true", default=argparse.SUPPRESS,
      help=argparse.SUPPRESS if bits_back else "Do what examples/bb_sga.py does: "
      "train and default to a bits-back model.")
  parser.add_argument(
      "--url_prefix", action=_ToEnvironment, const=table.published_models.URL_VARIABLE,
      metavar="URL",
      default=argparse.SUPPRESS, help="Where the models of tfci.py are downloaded from. Default: "
      f"${table.published_models.URL_VARIABLE}, or that of tfci.py.")
  parser.add_argument(
      "--metagraph_cache", action=_ToEnvironment, const=table.published_models.CACHE_VARIABLE,
      metavar="DIR",
      default=argparse.SUPPRESS, help="A folder of your own to keep them in. Default: "
      f"${table.published_models.CACHE_VARIABLE}, or ~/.cache/tfc-inference/metagraphs.")
