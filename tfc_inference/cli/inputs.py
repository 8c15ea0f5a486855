"""Turns flags into what a command works with: options, images, a model and a device."""

import argparse
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from tfc_inference import errors
from tfc_inference.batch import planning, reading
from tfc_inference.cli import flags
from tfc_inference.images import image_files, metrics, pictures
from tfc_inference.models import folders, loading
from tfc_inference.options import BITS_BACK_METHODS, Options
from tfc_inference.system import files
from tfc_inference.tf_runtime import devices


def options_of(args: argparse.Namespace) -> Options:
  """Returns the encoder's options, with the `--importance` mask read from its file."""
  path, importance = vars(args).get("importance"), None
  if path is not None:
    with errors.about(path):
      importance = metrics.mask_of(image_files.read(path))
  return flags.fill(Options, args, importance=importance)


def reader_of(args: argparse.Namespace) -> reading.Reader:
  """Returns what to keep of each input. A command without those flags only measures pixels."""
  return reading.Reader(vars(args).get("keep_metadata", False), vars(args).get("allow_loss", True))


def picture_of(args: argparse.Namespace, options: Options,
               data: bytes) -> tuple[pictures.Picture, list[str]]:
  """Returns the picture in the input file's `data` and its losses. Checks that the mask fits it."""
  path = args.model_path or loading.default_path(_needs_bits_back(args))
  picture, losses = reader_of(args).read(data, args.input_file, path, options)
  if options.importance is not None:
    with errors.about(args.importance):
      metrics.fitted_mask(options.importance, picture)
  reading.warn(args.input_file, losses)
  return picture, losses


def image_paths(pattern: str) -> Sequence[str]:
  """Returns the images that match. An unreadable one fails now, not after the others are coded."""
  paths, unreadable = planning.pictures(pattern)
  for text in unreadable.values():
    raise errors.Error(text)
  for path in paths:
    if not files.is_stream(path):
      image_files.read_size(path)
  return paths


def model_path(args: argparse.Namespace) -> str:
  """Returns the model to compress with. The default is a bits-back one if the flags need that."""
  return loading.path_for_compress(args.model_path, _needs_bits_back(args))


def _needs_bits_back(args: argparse.Namespace) -> bool:
  return bool(args.bits_back or args.method in BITS_BACK_METHODS or vars(args).get("side_info"))


def model_for(args: argparse.Namespace, options: Options, picture: pictures.Picture) -> Any:
  """Returns the `interface.Model` to compress one image with, its threads and device set up."""
  choose_threads(options, path := model_path(args), [picture.size])
  model = loading.load(path)
  check_device(args)
  return model


def choose_threads(options: Options, path: str, sizes: Iterable[tuple[int, int] | None]) -> None:
  """Suits the threads to images of these sizes. A model of TFC's keeps those of its own script."""
  if options.refines and not devices.may_use_gpu(options.device) and folders.weights_path(path):
    devices.expect_search(sizes)


def check_device(args: argparse.Namespace, processes: int = 1) -> None:
  """Fails if `--device gpu` finds none, and names the devices for `-V`. Load the model first."""
  if args.verbose:
    configs = devices.choose(args.device, vars(args).get("xla"))
    if "preset" not in args or args.preset == "paper":  # Only a quick search has less precision.
      configs = [dataclasses.replace(config, dtype="float32") for config in configs]
    errors.log.info("running on %s%s", ", ".join(map(str, configs)),
                    f", in {processes} processes" if processes > 1 else "")
  elif args.device == "gpu":
    devices.choose(args.device)
