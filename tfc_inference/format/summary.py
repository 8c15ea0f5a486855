"""What a `.tfci` file tells without a model and without TensorFlow."""

import dataclasses

from tfc_inference import errors
from tfc_inference.format import envelope, extras, features, lossless

# The types of each script's first tensors (strings or numbers), and which is the image's size.
_SCRIPTS = {"bmshj2018.py": ("ssnnn", 2), "bls2017.py": ("snn", 1), "ms2020.py": ("nnnss", 0)}


@dataclasses.dataclass(frozen=True)
class Summary:
  """A file that passed its checks.

  Attributes:
    height: In pixels.
    width: In pixels.
    mode: Pillow's name for the channels: "L", "LA", "RGB" or "RGBA".
    extras: For `extras.colour_space` and `extras.metadata`.
    header: None for a file of one of TFC's models, which has no checksum either.
    script: Then the script that such a model comes from.
  """

  height: int
  width: int
  mode: str
  extras: bytes
  header: envelope.Header | None = None
  script: str | None = None


def of(data: bytes) -> Summary:
  """Raises an `Error` if the file is damaged, too new or of another kind."""
  if envelope.is_from_tfc(data):
    return _of_script(features.parse(data))
  header, strings, own = envelope.unseal(data)
  in_png = header.kind == envelope.Kind.LOSSLESS and lossless.has_alpha(b"".join(strings))
  return Summary(header.height, header.width, extras.mode(own, in_png), own, header)


def check_pixels(data: bytes, limit: int | None) -> None:
  """Refuses a file that claims more than `limit` pixels, from its header alone."""
  if limit is not None and (file := of(data)).height * file.width > limit:
    raise errors.Error(f"the file claims {file.width}x{file.height} pixels, and max_pixels is "
                       f"{limit}; raise that if you trust the file")


def _of_script(content: features.Features) -> Summary:
  types = ""
  while (key := chr(len(types) + 1)) in content:
    types += "n" if features.numbers(content, key) else "s"
  for script, (start, place) in _SCRIPTS.items():
    size = features.numbers(content, chr(place + 1))
    if types.startswith(start) and len(size) == 2:
      envelope.check_size(*size)
      # ms2020.py has a string for each slice, so only their look tells extras from the last.
      has_extras = len(types) > len(start) and extras.is_main_part(
          b"".join(features.strings(content, chr(len(types)))))
      own = envelope.extras_after(content, len(types) - has_extras)
      return Summary(size[0], size[1], extras.mode(own), own, script=script)
  raise features.not_ours()
