"""train and export."""

import argparse

from tfc_inference import errors, settings
from tfc_inference.cli import flags, work
from tfc_inference.models import folders
from tfc_inference.system import startup


def train(args: argparse.Namespace) -> None:
  chosen = flags.fill(settings.Settings, args, model_path=args.model_path
                      or folders.DEFAULT_FOLDERS[args.bits_back])
  startup.prefer_onednn()
  work.models.train(chosen)


def export(args: argparse.Namespace) -> None:
  path = args.model_path or folders.bundled_default(args.bits_back)
  archive = folders.weights_path(path)
  if archive is None:
    raise errors.Error(f"{path}: not a model of ours; leave out --model_path to "
                       "export the bundled one")
  folders.check_can_save(args.directory)
  source = folders.read_weights(archive)
  work.models.export(source, args.directory)
