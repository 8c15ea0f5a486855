"""`.tfci` as one of Pillow's formats."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import IO, Any

from PIL import Image, ImageFile

from tfc_inference import api, errors, options
from tfc_inference.format import extras, features, summary
from tfc_inference.images import image_files, metadata, opening, pictures
from tfc_inference.models import loading

_FORMAT = opening.OWN_FORMAT


def register_pillow(model: "loading.Model | None" = None) -> None:
  """Makes `PIL.Image.open` and `Image.save` work with `.tfci` files.

  After this call, `image.save("a.tfci", quality=5)` takes the keyword arguments of `compress`,
  and `model` for another model than the registered one. Alpha and the ICC profile are kept. As
  with Pillow's own formats, `exif`, `xmp` and `dpi` are written only if they are given.

  `Image.open("a.tfci")` checks the file, and fills in the size, the mode and `info`. Pillow's
  limit on pixels applies, and the model loads only when the pixels are needed. A damaged file
  raises `OSError`.

  Args:
    model: What `load_model` returned. None stands for the bundled models.
  """
  Image.register_open(_FORMAT, functools.partial(_File, model), features.is_tfci)
  Image.register_save(_FORMAT, functools.partial(_save, model))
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

  def __init__(self, model: "loading.Model | None", fp: Any, filename: Any = None):
    self._model = model
    super().__init__(fp, filename)

  def _open(self) -> None:
    assert self.fp is not None
    with _as_os_error():
      file = summary.of(self.fp.read())
      space, kept = extras.colour_space(file.extras), extras.metadata(file.extras)
    self._size, self._mode = (file.width, file.height), file.mode
    found = {"icc_profile": space.get("iCCP"), "xmp": kept.xmp, "dpi": kept.dpi,
             "exif": kept.exif and metadata.EXIF_LABEL + kept.exif}
    self.info.update({key: value for key, value in found.items() if value})
    self.tile = [ImageFile._Tile(_FORMAT, (0, 0, *self.size), 0, (self._model,))]


class _Decoder(ImageFile.PyDecoder):
  """Decodes a whole file at once. Its one argument is the registered model, or None."""

  _pulls_fd = True

  def decode(self, buffer: Any) -> tuple[int, int]:
    assert self.fd is not None
    (model,), data = self.args, self.fd.read()
    with _as_os_error():
      pixels = api.decode(loading.Resolver(model).for_file(data), data).to_array()
    self.set_as_raw(Image.fromarray(pixels).convert(self.mode).tobytes())
    return -1, 0


def _save(model: "loading.Model | None", image: Image.Image, fp: IO[bytes], filename: Any) -> None:
  given = image.encoderinfo
  pictures.check_size(image.height, image.width)
  losses: list[str] = []
  picture = dataclasses.replace(image_files.from_image(image, image.info | given, losses),
                                metadata=metadata.from_info(given, losses))
  for loss in losses:
    errors.log.warning("%s: %s", filename or "the image", loss)
  # Like any of Pillow's formats, it passes over the options of the others.
  names = {field.name for field in dataclasses.fields(options.Options)}
  if given.get("lossless"):  # With it, WebP's `quality` is an effort.
    names.remove("quality")
  chosen = options.Options(**{name: given[name] for name in names if name in given})
  model = given.get("model", model) or loading.default_model()
  fp.write(api.encode(model, picture, chosen, given.get("side_info", b"")))
