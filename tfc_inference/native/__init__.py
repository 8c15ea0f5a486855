"""The C decoder of the pyramids. `decoder.h` is the place to start reading.

Attributes:
  extension: Its compiled module, or None where the install found no compiler.
  instruction_set: Which of `extension.instruction_sets()` runs. The first is the widest.
"""

import importlib
import importlib.util
from typing import Any

_NAME = f"{__name__}._decoder"
extension: Any = importlib.util.find_spec(_NAME) and importlib.import_module(_NAME)
instruction_set = 0
