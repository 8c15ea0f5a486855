"""`pack_album` and `unpack_album`: many images in one bits-back file."""

import argparse
import itertools

from tfc_inference import errors
from tfc_inference.batch import reading, tasks
from tfc_inference.cli import flags, inputs, outputs
from tfc_inference.images import image_files, metadata, pictures
from tfc_inference.models import folders, loading
from tfc_inference.system import files, stamps


@flags.command(flags.flag("album", "The file to write."),
               flags.flag("--input_glob", "The images.", required=True),
               flags.FORCE, flags.DEVICE, *flags.ENCODER)
def pack_album(args: argparse.Namespace) -> None:
  options, paths = inputs.options_of(args), inputs.image_paths(args.input_glob)
  outputs.check({args.album: outputs.TFCI}, [*paths, args.importance], args.force)
  reader, sizes, with_gps = inputs.reader_of(args), [], []

  def read(path: str) -> pictures.Picture:
    picture, losses = reader.read(data := files.read(path), path, folders.DEFAULT, options)
    reading.warn(path, losses)
    sizes.append(len(data))
    with_gps.append(metadata.has_gps(picture.metadata))
    return picture

  # A picture that is refused fails now, not after the others are coded. A pipe is read only once.
  for path in itertools.filterfalse(files.is_stream, paths):
    image_files.read(path, warn=False, allow_loss=args.allow_loss)
  model = loading.load(loading.path_for_compress(args.model_path, bits_back=True))
  inputs.check_device(args)
  from tfc_inference.encoder import albums

  named = dict(zip(tasks.distinct_names(paths), paths, strict=True))
  stamp = stamps.joint(map(files.stamp_of, paths))
  data = albums.pack(model, named, options, read)
  files.write(args.album, data, stamp)
  outputs.warn_if_larger(args.album, len(data), sum(sizes))
  if args.verbose:
    outputs.print_beside(args.album, f"{len(paths)} images in {len(data)} bytes")
  errors.log.info("%s: %s%s", args.album, outputs.sizes(sum(sizes), len(data)),
                  f"; {sum(with_gps)} of {len(paths)} with {outputs.GPS}" * any(with_gps))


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

  if stamp and not files.is_remote(folder := files.plain(args.output_dir)):
    stamps.hide_names(stamp.origins, folder)
  with errors.about(args.album):
    for name, picture in albums.unpack(model, data, args.max_pixels):
      path = files.join(args.output_dir, name + ".png")
      if not files.is_inside(path, args.output_dir):
        raise errors.Error(f"{path} leads out of the folder by a link; use a new one")
      if not files.create(path, png := image_files.encode_png(picture), stamp):
        if files.is_stream(path) or not png.startswith(files.read(path)):
          raise errors.Error(f"{path} exists; remove it or use another --output_dir")
        files.write(path, png, stamp)
