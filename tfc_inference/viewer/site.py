"""The files of a site that shows pictures: its pages, the decoder, the weights and the pictures.

Pictures have numbers for paths, so any name suits any web server. None has EXIF or XMP.
"""

import dataclasses
import functools
import gzip
import json
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

from tfc_inference import api, errors
from tfc_inference.format import container, extras, features, summary
from tfc_inference.images import image_files, pictures, png
from tfc_inference.models import loading, table
from tfc_inference.system import files

_STATIC = pathlib.Path(__file__).with_name("static")
_VIEWER = ("index.html", "viewer.css", "viewer.js")
# These and the weights lie in a folder of their own, which any other page can use.
_DECODER, _DECODER_FOLDER = ("tfci.js", "tfci-worker.js", "tfci.wasm"), "tfci"
# The records that say how a picture looks. All others stay behind.
_SHOWN = {"gry3", extras.GRAIN, *pictures.COLOUR_CHUNK_SIZES}
# By their paths, which have slashes. Each is made when it is called, and may raise an `Error`.
Contents = dict[str, Callable[[], bytes]]


@dataclasses.dataclass(frozen=True)
class Item:
  """A .tfci file's name on the page, its path, and that of the image that it was made from."""

  name: str
  path: str
  original: str | None = None


class Site:
  """Lists files as they are added.

  Attributes:
    contents: Of the whole site.
    entries: What web/src/viewer/page.ts calls an `Entry`, for each file.
  """

  def __init__(self, resolver: loading.Resolver, max_pixels: int | None):
    self._resolver = resolver
    self.entries: list[dict[str, Any]] = []
    self.contents: Contents = {
        **{name: (_STATIC / name).read_bytes for name in _VIEWER},
        **{f"{_DECODER_FOLDER}/{name}": (_STATIC / name).read_bytes for name in _DECODER},
        "files.json": lambda: json.dumps({"maxPixels": max_pixels, "files": self.entries}).encode()}

  def add(self, item: Item, describe: Callable[[bytes], Sequence[str]]) -> None:
    """Adds a file with the facts that `describe` finds in it, or raises an `Error`."""
    data, number = files.read(item.path), len(self.entries) + 1
    model = self._model_for(data)
    entry = {"name": errors.printable(item.name), "bytes": len(data), "facts": describe(data)}
    if model.weights.config.family == "pyramid":
      entry["path"] = path = f"files/{number}.tfci"
      self.contents[path] = lambda: without_metadata(files.read(item.path))
      self.contents.setdefault(f"{_DECODER_FOLDER}/{model.weights.fingerprint:08x}.weights",
                               functools.cache(functools.partial(_weights_of, model)))
    else:  # The browser decodes only pyramids.
      entry["path"] = path = f"files/{number}.png"
      self.contents[path] = lambda: _as_png(api.decode(model, files.read(item.path)))
    if original := item.original:
      entry["original"] = path = f"originals/{number}.png"
      self.contents[path] = lambda: _as_png(image_files.read(original, warn=False))
    self.entries.append(entry)

  def add_failure(self, item: Item, error: errors.Error) -> None:
    self.entries.append({"name": errors.printable(item.name), "bytes": 0, "facts": [],
                         "error": errors.printable(str(error))})

  def _model_for(self, data: bytes) -> loading.OwnModel:
    if not features.is_tfci(data):
      raise errors.Error("not a .tfci file, or damaged at its start")
    if (header := summary.of(data).header) is None:
      raise errors.Error("the file comes from one of TFC's own models; use decompress")
    model = self._resolver.for_file(data)
    if not isinstance(model, loading.OwnModel) or model.weights.fingerprint != header.fingerprint:
      raise errors.Error(f"the file needs model {header.fingerprint:08x}; give the one that "
                         "compressed it with --model_path")
    return model


def without_metadata(data: bytes) -> bytes:
  """Returns the file with only the records that its picture needs."""
  header, strings, own = container.unseal(data)
  main, annex = container.split_extras(own)
  shown = {name: record for name, record in container.decode_records(annex).items()
           if name in _SHOWN}
  return bytes(container.Bitstream(
      header.fingerprint, header.version, header.kind, strings, (header.height, header.width),
      header.rate_index, container.join_extras(main, container.encode_records(shown))))


def _weights_of(model: loading.OwnModel) -> bytes:
  """Not every web server compresses what it sends, so the file itself is gzip."""
  program = table.module("pyramid", "program").record(model.weights)
  return gzip.compress(program.tobytes(), 6, mtime=0)


def _as_png(picture: pictures.Picture) -> bytes:
  return png.encode(dataclasses.replace(picture, metadata=pictures.Metadata()))
