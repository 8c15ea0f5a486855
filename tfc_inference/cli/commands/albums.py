"""pack_album and unpack_album."""

import argparse

from tfc_inference import errors
from tfc_inference.cli import outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.models import loading
from tfc_inference.system import files


def pack_album(args: argparse.Namespace) -> None:
  chosen = shared.options_of(args)
  paths = shared.image_paths(args.input_glob)
  outputs.check({args.album: outputs.TFCI}, [*paths, args.importance], args.force)
  model = loading.load(loading.path_for_compress(args.model_path, bits_back=True))
  shared.check_device(args)
  work.compression.pack_album(args, model, chosen, paths)


def unpack_album(args: argparse.Namespace) -> None:
  data = files.read(args.album)
  resolver = loading.Resolver(args.model_path, True, args.max_pixels)
  with errors.about(args.album):
    model = loading.searchable(resolver.for_file(data))
  shared.check_device(args)
  work.compression.unpack_album(args, model, data)
