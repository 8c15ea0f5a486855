"""`.tfci` as one of Pillow's formats."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import IO, Any

from PIL import ExifTags, Image, ImageFile

from tfc_inference import api, errors, options
from tfc_inference.format import extras, features, summary
from tfc_inference.images import (
  colour,
  hdr,
  image_files,
  jpeg,
  metadata,
  opening,
  pictures,
  png,
  source,
)
from tfc_inference.models import loading

_FORMAT = opening.OWN_FORMAT
_IPTC_RESOURCE = 0x404


def register_pillow(model: "loading.Model | None" = None, grain: bool = True) -> None:
  """Makes `PIL.Image.open` and `Image.save` work with `.tfci` files.

  After this call, `image.save("a.tfci", quality=5)` takes the keyword arguments of `compress`,
  and `model` for another model than the registered one. The image is turned upright, and keeps
  its alpha, colour space, EXIF, XMP and resolution. `exif`, `xmp` and `dpi` replace the image's
  own, and `keep_metadata=False` strips them. What the command line refuses to lose, such as the
  further frames of `save_all`, needs `allow_loss=True`.

  `Image.open("a.tfci")` checks the file, and fills in the size, the mode and `info`. Pillow's
  limit on pixels applies, and the model loads only when the pixels are needed. A damaged file
  raises `OSError`.

  Args:
    model: What `load_model` returned. None stands for the bundled models.
    grain: Whether `Image.open` adds the grain that a file describes.
  """
  Image.register_open(_FORMAT, functools.partial(_File, model, grain), features.is_tfci)
  Image.register_save(_FORMAT, functools.partial(_save, model))
  Image.register_save_all(_FORMAT, functools.partial(_save, model, save_all=True))
  Image.register_decoder(_FORMAT, _Decoder)
  Image.register_extension(_FORMAT, ".tfci")
  Image.register_mime(_FORMAT, "image/x-tfci")


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
  """Turns our `Error` into the `OSError` that Pillow's users catch for a bad file."""
  try:
    yield
  except errors.Error as error:
    raise OSError(str(error)) from error


class _File(ImageFile.ImageFile):
  format = _FORMAT
  format_description = "tfc-inference"

  def __init__(self, model: "loading.Model | None", grain: bool, fp: Any, filename: Any = None):
    self._arguments = model, grain
    super().__init__(fp, filename)

  def _open(self) -> None:
    assert self.fp is not None
    with _as_os_error():
      file = summary.of(self.fp.read())
      space, kept = extras.colour_space(file.extras), extras.metadata(file.extras)
    self._size, self._mode = (file.width, file.height), file.mode
    if hdr.is_hdr(space):
      space = {}  # Pillow has no label for HDR, so the pixels are tone-mapped.
    elif (file.mode, file.depth) == ("L", 16):
      self._mode = "I;16"
    # Pillow's writers pass over a gamma, but not over a profile.
    found = {**colour.as_info(space), "icc_profile": colour.profile_for(space, file.mode[0] == "L"),
             "xmp": kept.xmp, "dpi": kept.dpi,
             "exif": kept.exif and metadata.EXIF_LABEL + kept.exif}
    self.info.update({key: value for key, value in found.items() if value})
    self.tile = [ImageFile._Tile(_FORMAT, (0, 0, *self.size), 0, self._arguments)]


class _Decoder(ImageFile.PyDecoder):
  """Decodes a whole file at once. Its arguments are those of `register_pillow`."""

  _pulls_fd = True

  def decode(self, buffer: Any) -> tuple[int, int]:
    assert self.fd is not None
    (model, grain), data = self.args, self.fd.read()
    with _as_os_error():
      picture = api.decode(loading.Resolver(model).for_file(data), data, grain=grain)
    if hdr.is_hdr(picture.colour):
      picture = hdr.tone_mapped(picture)
    if self.mode == "I;16":
      self.set_as_raw(picture.pixels.astype("<u2").tobytes())
    else:  # Pillow has no mode for 16 bits in several channels.
      self.set_as_raw(Image.fromarray(picture.to_8_bits().to_array()).convert(self.mode).tobytes())
    return -1, 0


def _save(model: "loading.Model | None", image: Image.Image, fp: IO[bytes], filename: Any,
          save_all: bool = False) -> None:
  given = image.encoderinfo
  pictures.check_size(image.height, image.width)
  # Like any of Pillow's formats, it passes over the options of the others.
  names = {field.name for field in dataclasses.fields(options.Options)}
  if given.get("lossless"):  # With it, WebP's `quality` is an effort.
    names.remove("quality")
  chosen = options.Options(**{name: given[name] for name in names if name in given})
  model = given.get("model", model) or loading.default_model()
  # The files of TFC's models are compared with those of their scripts, which carry none.
  keep_metadata = given.get("keep_metadata", loading.fingerprint(model) is not None
                            or bool(given.keys() & {"exif", "xmp", "dpi"}))
  own = _info_of(image)
  file = source.Source(b"", own | given)
  if not given.get("exif"):  # Stripping EXIF must not change the look.
    file.orientation = metadata.orientation_of(metadata.from_info(own, []))
  if save_all and (getattr(image, "is_animated", False) or any(given.get("append_images", ()))):
    file.losses.append(source.MORE_FRAMES)
  picture = image_files.from_image(image, file.info | {"exif": given.get("exif") or own["exif"]},
                                   file.losses, chosen.lossless)
  losses = image_files.accepted(file.losses, chosen.lossless, given.get("allow_loss", False),
                                "allow_loss=True")
  picture = image_files.as_shown(picture, file, keep_metadata, losses)
  for loss in losses:
    errors.log.warning("%s: %s", filename or "the image", loss)
  fp.write(api.encode(model, picture, chosen, given.get("side_info", b"")))


def _info_of(image: Image.Image) -> dict[Any, Any]:
  """The image's `info`, with what Pillow keeps elsewhere, in the form of `Source.info`."""
  info: dict[Any, Any] = {"exif": b"", **image.info}
  if image.format == "TIFF":  # Loading has turned it, and its tags are mostly about storage.
    info["exif"] = metadata.descriptive_tags(image.getexif()) or b""
    if ExifTags.Base.XResolution not in image.getexif():
      info.pop("dpi", None)  # Pillow makes one up.
  elif "Raw profile type exif" in info:
    info["exif"] = image.getexif()
  info["texts"] = jpeg.iptc_texts(info.get("photoshop", {}).get(_IPTC_RESOURCE, b""))
  for keyword, name in png.TEXTS.items():
    if isinstance(info.get(keyword), str):
      info["texts"].setdefault(name, []).append(info[keyword].encode())
  return info
