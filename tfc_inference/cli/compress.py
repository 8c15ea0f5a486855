"""`compress` and `decompress`. With `--output_dir` they hand over to `batches.py`.

Each imports the image readers itself, so that `--help` and a wrong flag do not wait for them.
"""

import argparse
import math
import os

from tfc_inference import api, errors
from tfc_inference.cli import flags
from tfc_inference.cli.flags import flag
from tfc_inference.format import container
from tfc_inference.images import metrics
from tfc_inference.models import loading
from tfc_inference.system import files, stamps

# Those that can be read again, which a rerun needs to tell a cut output from a changed one.
_BATCH_FORMATS = ("png", "webp", "tif", "tiff", "jpg", "jpeg", "avif", "jp2", "qoi", "tga", "bmp",
                  "ppm", "gif")
_PATH_FLAGS = (
    flag("input_file", "The file to read, - for stdin, or a folder with --output_dir.", nargs="?"),
    flag("output_file", "The file to write, or - for stdout. Default: input_file with .tfci added, "
         "or with .png for decompress.", nargs="?"),
    flag("--input_glob", "Many files, in place of input_file."),
    flag("--output_dir", "For a folder or --input_glob: gets an output for each, and a report."),
    flag("--num_shards", "Into how many jobs a folder or --input_glob is split.", int, default=1),
    flag("--shard_index", "Which of them this is, from 0.", int, default=0),
    flags.JOBS, flags.FORCE, flags.DEVICE)


def _check_paths(parser: argparse.ArgumentParser, args: argparse.Namespace,
                 names: list[str]) -> None:
  """Takes `names` as the input and output, and chooses between the single and the batch form."""
  names = [name for name in (args.input_file, args.output_file, *names) if name is not None]
  if len(names) > 2:
    parser.error(f"give one input and one output, not {len(names)} names; "
                 + _batch_advice(names[0]))
  args.input_file, args.output_file = [*names, None, None][:2]
  has_glob, is_batch = args.input_glob is not None, bool(args.output_dir)
  if not (len(names) + has_glob == 1 if is_batch else names and not has_glob):
    parser.error("give either input_file, or a folder or --input_glob with --output_dir")
  if not 0 <= args.shard_index < args.num_shards:
    parser.error("--shard_index must be from 0 to --num_shards minus 1")
  if args.num_shards > 1 and not is_batch:
    parser.error("--num_shards needs a folder or --input_glob, and --output_dir")
  if args.output_format and not is_batch:
    parser.error("--output_format needs --output_dir; for one file, the suffix of output_file "
                 "chooses the format")
  if is_batch and (args.side_info or args.side_info_out):
    parser.error("side information goes with one input_file, not --output_dir")
  if args.input_file == args.side_info == files.STANDARD:
    parser.error("only one input can be -")
  if is_batch:  # One file should not wait for these imports.
    from tfc_inference.cli import batches
    args.run = getattr(batches, args.command)


@flags.command(
    *_PATH_FLAGS, *flags.ENCODER,
    flag("--side_info", "Bytes to carry in a bits-back file's free bits.", metavar="FILE"),
    check=_check_paths, side_info_out=None, output_format=None)
def compress(args: argparse.Namespace) -> None:
  """Writes one .tfci file. `-V` prints the five lines of TFC's bmshj2018.py first, then ours."""
  from tfc_inference.batch import reading
  from tfc_inference.cli import inputs, outputs
  from tfc_inference.images import metadata
  options = inputs.options_of(args)
  output, data = _output_path(args, ".tfci"), files.read(args.input_file)
  side_info = files.read(args.side_info) if args.side_info else b""
  outputs.check({output: outputs.TFCI}, [args.input_file, args.side_info, args.importance],
                args.force, _batch_advice(args.input_file))
  picture, losses = inputs.picture_of(args, options, data)
  model = inputs.model_for(args, options, picture)
  from tfc_inference.encoder import encode, weighting
  from tfc_inference.search import distortion

  stamp = stamps.joint(map(files.stamp_of, filter(None, [args.input_file, args.side_info])))
  with errors.about(args.input_file):
    encoder = encode.Encoder.of(model, options, show_progress=True)
    candidate, = encoder.encode([picture], side_info)
  files.write(output, candidate.data, stamp)
  score = candidate.score
  if args.verbose or (score is None and encoder.options.metric == "perceptual"):
    # Only a lossless file has 16 bits, so both scores are perfect at 8 bits too.
    image = weighting.WeightedImage.of(picture.to_8_bits(), options)
    decoded = api.decode(model, candidate.data).rgb if candidate.rgb is None else candidate.rgb
    with encoder.device_config.applied():
      score = image.ssimulacra2(decoded)
  if args.verbose:
    similarity, side_bits = distortion.msssim(*image.seen(decoded)), 8 * len(side_info)
    lines = [f"Mean squared error: {candidate.mse:0.4f}",
             f"PSNR (dB): {candidate.psnr:0.2f}",
             f"Multiscale SSIM: {similarity:0.4f}",
             f"Multiscale SSIM (dB): {metrics.decibels(1 - similarity):0.2f}",
             f"Bits per pixel: {candidate.bpp:0.4f}"]
    if (free_bits := candidate.free_bits) is not None:
      lines += [f"Gross rate (bpp): {candidate.bpp:0.4f}",
                f"Bits got back: {min(free_bits, side_bits)} of {free_bits} free",
                f"Net rate (bpp): {candidate.bpp - side_bits / candidate.pixels:0.4f}"]
    outputs.print_beside(output, *lines, f"SSIMULACRA2: {score:0.2f}")
  before, after = len(data) + len(side_info), len(candidate.data)
  outputs.warn_if_larger(output, after, before, options.lossless)
  psnr = reading.true_psnr(candidate.psnr, losses)
  facts = [outputs.sizes(before, after),
           "exact but for what was left out" if psnr is None else
           "lossless" if options.lossless and math.isinf(psnr) else f"PSNR {psnr:.2f} dB"]
  if not (score is None or math.isnan(score) or options.lossless):
    facts.append(f"SSIMULACRA2 {score:.1f}")
  facts += [f"with {outputs.GPS}"] * metadata.has_gps(picture.metadata)
  errors.log.info("%s: %s", output, ", ".join(facts))


@flags.command(
    *_PATH_FLAGS, flags.MAX_PIXELS,
    flag("--allow_loss", "Take an album too, and decode only its first image.", bool),
    flag("--nograin", "Leave out the grain that a file describes.", bool, action="store_false",
         dest="grain"),
    flag("--output_format", "For the files in --output_dir. Default: png.",
         lambda text: text.lower().lstrip("."), choices=_BATCH_FORMATS),
    flag("--output_quality", "For JPEG, WebP and AVIF: from 1 to 100, such as 80 for a picture to "
         "send. Default: as near to lossless as the format comes.", flags.count_to(100),
         metavar="Q"),
    flag("--max_side", "Scale a picture down until no side has more pixels.", flags.count_to(),
         metavar="N"),
    flag("--side_info_out", "Also recover the side information, into FILE.", metavar="FILE"),
    check=_check_paths, side_info=None)
def decompress(args: argparse.Namespace) -> None:
  """Writes one image, in the format that its suffix names, and any side information."""
  from tfc_inference.cli import inputs, outputs
  from tfc_inference.images import formats
  formats.check_name(output := _output_path(args, ".png"), args.output_quality)
  data = files.read(args.input_file)
  outputs.check_places(filter(None, [output, args.side_info_out]), [args.input_file])
  outputs.check_kind(output, outputs.image_kind(formats.named_by(output)), args.force,
                     _batch_advice(args.input_file))
  resolver = loading.Resolver(args.model_path, args.bits_back, args.max_pixels)
  with errors.about(args.input_file):
    if container.is_album(data) and not args.allow_loss:
      raise errors.Error("this is an album; use unpack_album, or add --allow_loss for its first "
                         "image alone")
    model = resolver.for_file(data)
  if args.device == "gpu":  # Otherwise decoding needs no TensorFlow.
    inputs.check_device(args)
  with errors.about(args.input_file):
    picture = api.decode(model, data, args.device, args.grain)
    side_info = api.read_side_info(model, data) if args.side_info_out else b""
  if args.side_info_out:
    outputs.check_kind(args.side_info_out, outputs.kind_of(side_info), args.force)
  with errors.about(output):
    image, losses = formats.encode(picture, output, args.output_quality, args.max_side)
  files.write(output, image, stamp := files.stamp_of(args.input_file))
  if args.side_info_out:
    files.write(args.side_info_out, side_info, stamp)
  for loss in losses:
    errors.log.warning("%s: %s", output, loss)
  if container.is_album(data):
    errors.log.warning("%s: this is an album's first image; unpack_album decodes all",
                       args.input_file)


def _batch_advice(example: str) -> str:
  """Returns the remedy for a user whose shell has expanded a pattern."""
  return f'for many files use --input_glob "*{os.path.splitext(example)[1]}" --output_dir DIR'


def _output_path(args: argparse.Namespace, suffix: str) -> str:
  """Returns where one file's output goes: to stdout if it has no name, like a shell's pipe."""
  path = args.input_file
  if path != files.STANDARD and files.is_folder(path):
    raise errors.Error(f"{path}: this is a folder; add --output_dir DIR")
  is_pipe = path in ("-", "/dev/stdin") or path.startswith(("/dev/fd/", "/proc/self/fd/"))
  return args.output_file or (files.STANDARD if is_pipe else path + suffix)
