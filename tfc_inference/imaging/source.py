"""An image file as Pillow is to read it, and what was learnt of it beforehand."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass
class Source:
  """Pillow refuses some whole pictures for their metadata, so that is taken out first.

  Attributes:
    data: The file for Pillow.
    info: What was taken out, under the keys of Pillow's `info`, and under "colour_chunks",
      "colour_key", "significant_bits" and "white_is_zero".
    losses: A line for each thing that is left out.
    check_whole: Raises an `Error` for missing pixels that Pillow would fill in.
  """

  data: bytes
  info: dict[str, Any] = dataclasses.field(default_factory=dict)
  losses: list[str] = dataclasses.field(default_factory=list)
  check_whole: Callable[[], None] = lambda: None


MORE_FRAMES = "only the first frame is kept"
NO_END = "the file's end is missing, but its pixels are whole"
