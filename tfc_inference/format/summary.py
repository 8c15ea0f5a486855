"""What a `.tfci` file tells without a model and without TensorFlow."""

import dataclasses
import re
from collections.abc import Callable

from tfc_inference import errors
from tfc_inference.format import container, extras, features, lossless, planes, webp

# The types of each script's tensors: strings or numbers.
_SCRIPTS = {"bmshj2018.py": "ssnnn", "bls2017.py": "snn", "ms2020.py": "nnnss+"}
# The kinds whose alpha is in their pixels, and what tells whether they have any.
_EXACT_KINDS: dict[int, Callable[[bytes], bool]] = {
    container.Kind.LOSSLESS: lossless.has_alpha, container.Kind.EXACT: webp.has_alpha}


@dataclasses.dataclass(frozen=True)
class Summary:
  """A file that passed its checks.

  Attributes:
    height: In pixels. Both are 0 if only the model can tell.
    width: In pixels.
    mode: Pillow's name for the channels: "L", "LA", "RGB" or "RGBA".
    extras: For `extras.colour_space` and `extras.metadata`.
    header: None for a file of one of TFC's models, which has no checksum either.
    script: Then the script whose files look like it, if any.
    model_name: What a file of `tfci.py` calls its model.
  """

  height: int
  width: int
  mode: str
  extras: bytes
  header: container.Header | None = None
  script: str | None = None
  model_name: str | None = None

  @property
  def depth(self) -> int:
    """The bits of each sample."""
    return 16 if self.header and self.header.kind == container.Kind.LOSSLESS_16 else 8


def of(data: bytes) -> Summary:
  """Raises an `Error` if the file is damaged, too new or of another kind."""
  if is_foreign(data):
    return _of_foreign(data)
  header, strings, own = container.unseal(data)
  if header.kind == container.Kind.LOSSLESS_16:
    mode = ("L", "LA", "RGB", "RGBA")[planes.channels(b"".join(strings)) - 1]
    return Summary(header.height, header.width, mode, own, header)
  has_alpha = _EXACT_KINDS.get(header.kind)
  has_own_alpha = bool(has_alpha and has_alpha(b"".join(strings)))
  return Summary(header.height, header.width, extras.mode(own, has_own_alpha), own, header)


def check_pixels(data: bytes, limit: int | None) -> None:
  """Refuses a file that claims more than `limit` pixels, from its header alone."""
  if limit is None:
    return
  if not (file := of(data)).height:
    raise errors.Error("the file does not say its size; leave out max_pixels if you trust it")
  if file.height * file.width > limit:
    raise errors.Error(f"the file claims {file.width}x{file.height} pixels, and max_pixels is "
                       f"{limit}; raise that if you trust the file")


def model_name(data: bytes) -> str | None:
  """The model that a file of `tfci.py` names. It is unchecked, and may be anything."""
  content = features.parse(data)
  names = features.strings(content, container.MODEL_NAME)
  return names[0].decode("latin-1") if names and container.peek(data) is None else None


def likely_size(data: bytes) -> tuple[int, int] | None:
  """Of a file of one of TFC's models: the largest of its shapes, since the latents are smaller."""
  content = features.parse(data)
  shapes = [features.numbers(content, chr(key + 1)) for key in range(len(_types(content)))]
  sizes = [(shape[0], shape[1]) if len(shape) == 2 else (shape[-3], shape[-2]) for shape in shapes
           if len(shape) == 2 or (len(shape) in (3, 4) and shape[-1] == 3)]
  return max(sizes, key=lambda size: abs(size[0] * size[1]), default=None)


def _types(content: features.Features) -> str:
  """Of each tensor: strings, numbers, or floats, which `features` leaves out."""
  types = ""
  while (key := chr(len(types) + 1)) in content:
    types += "n" if features.numbers(content, key) else "s" if content[key] else "f"
  return types


def is_foreign(data: bytes) -> bool:
  """Whether one of TFC's models wrote it. Ours start with a header, of any later length."""
  content = features.parse(data)
  types = _types(content)
  is_like_ours = types in ("ns", "nss") and len(content["\1"]) > 4
  return "s" in types and len(types) > 1 and not is_like_ours and (
      len(content.keys() - {"\0", container.MODEL_NAME}) == len(types))


def _of_foreign(data: bytes) -> Summary:
  content, size, name = features.parse(data), likely_size(data), model_name(data)
  if size:
    container.check_size(*size)
  types = _types(content)
  # A model may have any number of strings, so only their look tells extras from the last.
  has_extras = types.count("s") > 1 and extras.is_main_part(
      b"".join(features.strings(content, chr(len(types))))) and types[-1] == "s"
  own = container.extras_after(content, len(types) - has_extras)
  script = "tfci.py" if name is not None else next(
      (script for script, pattern in _SCRIPTS.items()
       if re.fullmatch(pattern, types[:len(types) - has_extras])), None)
  return Summary(*size or (0, 0), extras.mode(own), own, script=script, model_name=name)
