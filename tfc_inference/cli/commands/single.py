"""compress and decompress, of one file."""

import argparse

from tfc_inference import api, errors
from tfc_inference.cli import flags, outputs, work
from tfc_inference.cli.commands import shared
from tfc_inference.format import container
from tfc_inference.images import formats, image_files
from tfc_inference.models import loading
from tfc_inference.system import files


def compress(args: argparse.Namespace) -> int | None:
  chosen = shared.options_of(args)
  if _is_batch(args):
    from tfc_inference.cli.commands import many
    return many.compress(args, chosen)
  output = _output(args, ".tfci")
  data = files.read(args.input_file)
  side_info = files.read(args.side_info) if args.side_info else b""
  outputs.check({output: outputs.TFCI}, [args.input_file, args.side_info, args.importance],
                args.force, flags.paths.batch_advice(args.input_file))
  picture = image_files.from_file(data, args.input_file, keep_metadata=args.keep_metadata)
  shared.check_mask(args, chosen, picture)
  path = shared.model_path(args)
  shared.choose_threads(chosen, path, [picture.size])
  model = loading.load(path)
  shared.check_device(args)
  size = work.compression.compress(args, model, chosen, picture, side_info, output)
  outputs.warn_if_larger(output, size, len(data) + len(side_info))
  return None


def decompress(args: argparse.Namespace) -> int | None:
  if _is_batch(args):
    from tfc_inference.cli.commands import many
    return many.decompress(args)
  output = _output(args, ".png")
  data = files.read(args.input_file)
  outputs.check_places(filter(None, [output, args.side_info_out]), [args.input_file])
  outputs.check_kind(output, outputs.image_kind(formats.named_by(output)), args.force,
                     flags.paths.batch_advice(args.input_file))
  resolver = loading.Resolver(args.model_path, args.bits_back, args.max_pixels)
  with errors.about(args.input_file):
    model = resolver.for_file(data)
  shared.check_decoding_device(args)
  _write_decoded(args, model, data, output)
  return None


def _write_decoded(args: argparse.Namespace, model: loading.Model, data: bytes,
                   output: str) -> None:
  with errors.about(args.input_file):
    picture = api.decode(model, data, args.device)
    side_info = api.read_side_info(model, data) if args.side_info_out else b""
  if args.side_info_out:
    outputs.check_kind(args.side_info_out, outputs.kind_of(side_info), args.force)
  with errors.about(output):
    image, losses = formats.encode(picture, output)
  stamp = files.stamp_of(args.input_file)
  files.write(output, image, stamp)
  if args.side_info_out:
    files.write(args.side_info_out, side_info, stamp)
  for loss in losses:
    errors.log.warning("%s: %s", output, loss)
  if container.is_album(data):
    errors.log.warning("%s: this is an album's first image; unpack_album decodes all",
                       args.input_file)


def _is_batch(args: argparse.Namespace) -> bool:
  """Only then are the jobs' modules imported, which one file should not wait for."""
  if not args.output_dir and args.input_file != files.STANDARD and files.is_folder(args.input_file):
    raise errors.Error(f"{args.input_file}: this is a folder; add --output_dir DIR")
  return bool(args.output_dir)


def _output(args: argparse.Namespace, suffix: str) -> str:
  """An input that has no name of its own, like a shell's pipe, goes to stdout."""
  if args.output_file:
    return args.output_file
  is_nameless = args.input_file in (files.STANDARD, "/dev/stdin") or (
      args.input_file.startswith(("/dev/fd/", "/proc/self/fd/")))
  return files.STANDARD if is_nameless else args.input_file + suffix
