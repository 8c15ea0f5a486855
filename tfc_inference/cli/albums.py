"""`pack_album` and `unpack_album`: many images in one bits-back file."""

import argparse

from tfc_inference import errors
from tfc_inference.batch import tasks, workers
from tfc_inference.cli import flags, inputs, outputs
from tfc_inference.images import image_files
from tfc_inference.models import loading
from tfc_inference.system import files, stamps


@flags.command(flags.flag("album", "The file to write."),
               flags.flag("--input_glob", "The images.", required=True),
               flags.FORCE, flags.DEVICE, *flags.ENCODER)
def pack_album(args: argparse.Namespace) -> None:
  options, paths = inputs.options_of(args), inputs.image_paths(args.input_glob)
  outputs.check({args.album: outputs.TFCI}, [*paths, args.importance], args.force)
  model = loading.load(loading.path_for_compress(args.model_path, bits_back=True))
  inputs.check_device(args)
  from tfc_inference.encoder import albums

  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  stamp = stamps.joint(map(files.stamp_of, paths))
  data = albums.pack(model, named, options, args.keep_metadata)
  files.write(args.album, data, stamp)
  if not any(map(files.is_stream, paths)):  # A pipe cannot be read again.
    outputs.warn_if_larger(args.album, len(data), sum(len(files.read(path)) for path in paths))
    with_exif = (path for path in paths if workers.has_exif(files.read(path)))
    if not args.keep_metadata and (first := next(with_exif, None)):
      outputs.warn_of_exif(first)
  if args.verbose:
    outputs.print_beside(args.album, f"{len(paths)} images in {len(data)} bytes")


@flags.command(flags.flag("album", "The file to read."),
               flags.flag("--output_dir", "Gets NAME.png for each.", required=True),
               flags.DEVICE, flags.MAX_PIXELS)
def unpack_album(args: argparse.Namespace) -> None:
  """Writes each image under the album's name for it, over nothing but a cut copy of itself."""
  data, stamp = files.read(args.album), files.stamp_of(args.album)
  resolver = loading.Resolver(args.model_path, True, args.max_pixels)
  with errors.about(args.album):
    model = loading.searchable(resolver.for_file(data))
  inputs.check_device(args)
  from tfc_inference.encoder import albums

  with errors.about(args.album):
    for name, picture in albums.unpack(model, data, args.max_pixels):
      path = files.join(args.output_dir, name + ".png")
      if not files.is_inside(path, args.output_dir):
        raise errors.Error(f"{path} leads out of the folder by a link; use a new one")
      if not files.create(path, png := image_files.encode_png(picture), stamp):
        if files.is_stream(path) or not png.startswith(files.read(path)):
          raise errors.Error(f"{path} exists; remove it or use another --output_dir")
        files.write(path, png, stamp)
