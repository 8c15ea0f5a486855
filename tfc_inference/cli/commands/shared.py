"""What several commands do before their work."""

import argparse
import dataclasses
from collections.abc import Iterable, Sequence

from tfc_inference import errors, options
from tfc_inference.batch import planning
from tfc_inference.cli import flags
from tfc_inference.images import image_files, masks, pictures
from tfc_inference.models import folders, loading
from tfc_inference.system import files
from tfc_inference.tf_runtime import devices


def options_of(args: argparse.Namespace) -> options.Options:
  path, importance = vars(args).get("importance"), None
  if path is not None:
    mask = image_files.read(path)
    with errors.about(path):
      importance = masks.from_picture(mask)
  return flags.fill(options.Options, args, importance=importance)


def check_mask(args: argparse.Namespace, chosen: options.Options,
               picture: pictures.Picture) -> None:
  if chosen.importance is not None:
    with errors.about(args.importance):
      masks.fitted(chosen.importance, picture)


def choose_threads(chosen: options.Options, path: str,
                   sizes: Iterable[tuple[int, int] | None]) -> None:
  """A model of TFC's keeps the threads that its own script gets."""
  if chosen.refines and not devices.may_use_gpu(chosen.device) and folders.weights_path(path):
    devices.expect_search(sizes)


def check_device(args: argparse.Namespace) -> None:
  """Imports TensorFlow, so it comes after the model, which chooses the kernels."""
  if args.verbose:
    name_devices(args)
  elif args.device == "gpu":
    devices.choose(args.device)


def check_decoding_device(args: argparse.Namespace) -> None:
  """Decoding needs TensorFlow only for a GPU."""
  if args.device == "gpu":
    check_device(args)


def name_devices(args: argparse.Namespace, processes: int = 1) -> None:
  plans = devices.choose(args.device, vars(args).get("xla"))
  if "preset" not in args or args.preset == "paper":  # Only a quick search has less precision.
    plans = [dataclasses.replace(each, dtype="float32") for each in plans]
  errors.log.info("running on %s%s", ", ".join(map(str, plans)),
                  f", in {processes} processes" if processes > 1 else "")


def model_path(args: argparse.Namespace) -> str:
  wants_bits_back = (args.bits_back or args.method in options.BITS_BACK_METHODS
                     or bool(vars(args).get("side_info")))
  return loading.path_for_compress(args.model_path, wants_bits_back)


def image_paths(pattern: str) -> Sequence[str]:
  """Fails for a closed folder or a file that is no image now, not after the others are coded."""
  paths, unreadable = planning.pictures(pattern)
  for text in unreadable.values():
    raise errors.Error(text)
  for path in paths:
    if not files.is_stream(path):
      image_files.read_size(path)
  return paths
