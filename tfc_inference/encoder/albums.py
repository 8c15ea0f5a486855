"""Many images in one file: each carries its name and the rest of the album."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping

from tfc_inference import errors
from tfc_inference.encoder import encode
from tfc_inference.format import container, extras, summary
from tfc_inference.images import image_files, pictures
from tfc_inference.models import loading
from tfc_inference.options import BITS_BACK_METHODS, Options
from tfc_inference.search import interface
from tfc_inference.system import progress

# Marks a last image that is a plain file. No album starts with this byte.
_PLAIN_END = b"\0"


def pack(model: interface.Model, paths: Mapping[str, str], options: Options,
         read: Callable[[str], pictures.Picture] = image_files.read) -> bytes:
  """Codes the image files at `paths`, which maps their names to them, as `read` gives them."""
  if options.target_bpp:
    raise errors.Error("an album's images have no size of their own; give quality or "
                       "target_psnr")
  model.side_info_coder()  # It refuses a model without bits-back coding.
  coding = encode.Encoder.of(model, options, show_progress=True,
                             bits_back_kind=container.Kind.ALBUM)
  labels = {name: _checked(name).encode("utf-8", "surrogateescape") for name in paths}
  ending = _plain_ending(coding) if len(paths) > 1 else None
  album = b""
  with progress.bar(len(paths), "album", "image") as bar:
    # The last image goes in first, so that the first comes out first.
    for name, path in reversed(list(paths.items())):
      with errors.about(path):
        batch, label = [read(path)], labels[name] + b"\0"
        if ending and not album:
          album = _PLAIN_END + label + ending.encode(batch)[0].data
        else:
          album = coding.encode(batch, label + album)[0].data
      bar.update()
  return album


def unpack(model: interface.Model, album: bytes,
           max_pixels: int | None = None) -> Iterator[tuple[str, pictures.Picture]]:
  """Yields names that stay inside a folder, and their pictures."""
  while True:
    summary.check_pixels(album, max_pixels)
    picture = extras.restore(*model.read(album))
    if not container.is_album(album):
      raise errors.Error("this is one image, not an album; use decompress")
    name, album = _split_name(model.side_info_coder().read_side_info(album))
    yield name, picture
    if not album:
      return
    if album.startswith(_PLAIN_END):
      name, last = _split_name(album.removeprefix(_PLAIN_END))
      plain = loading.Resolver(model, max_pixels=max_pixels).for_file(last)
      yield name, extras.restore(*plain.read(last))
      return


def _plain_ending(coding: encode.Encoder) -> encode.Encoder | None:
  """For the last image, which has nothing to carry and would waste its free bits.

  Only a bundled model has a plain counterpart that every receiver is sure to have.
  """
  model, options = loading.for_plain(coding.model), coding.options
  if model is coding.model:
    return None
  if options.method in BITS_BACK_METHODS:
    options = options.with_method(None if options.method == "bb_sga" else "none")
  return dataclasses.replace(coding, model=model, options=options)


def _split_name(data: bytes) -> tuple[str, bytes]:
  label, _, rest = data.partition(b"\0")
  return _checked(label.decode("utf-8", "surrogateescape")), rest


def _checked(name: str) -> str:
  parts = name.replace("\\", "/").split("/")
  if any(part in ("", ".", "..") for part in parts) or os.path.splitdrive(name)[0]:
    raise errors.Error(f"the name {name[:80]!r} could lead out of the output folder, "
                       "and an album cannot have it")
  return name
