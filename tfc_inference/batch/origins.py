"""Which input and settings made an output, so that a rerun skips it and no other job replaces it.

Each pair of an output's name and an origin has a record of its own. So jobs that compete for a name
never touch each other's records, and need no lock. A record has a line for each output that was
written: its digest, and in JSON the notes for its row of the report.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from PIL import PngImagePlugin

from tfc_inference import errors
from tfc_inference.batch import tasks
from tfc_inference.format import summary
from tfc_inference.images import image_files, png, source
from tfc_inference.models import folders
from tfc_inference.options import Options
from tfc_inference.system import files, stamps

FOLDER = ".origins"
# What jobs keep in that folder. Anything else there is the user's.
OWN_FILE = re.compile(r"(?s)(.*/)?\.origins/(lock|(rows-\w{32}/)?[0-9a-f]{32}(\.unfinished)?)")
_PNG_END = b"IEND\xaeB`\x82"
# Up to 0.3.0 a record named the model that the default stood for.
_DEFAULT_OF_0_3, _DEFAULT_BEFORE = "pyramid-2", "pyramid-1"
# Fields of a `report.Row`.
Notes = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Settings:
  """What the user asked for, as text. Records depend on it, so it names no default's value.

  Attributes:
    text: As this release writes it.
    of_0_3: What release 0.3.0 may have written for the same command.
    before: What those before it may have.
  """

  text: str = ""
  of_0_3: Sequence[str] = ()
  before: Sequence[str] = ("",)

  @classmethod
  def of(cls, model_path: str, options: Options, keep_metadata: bool | None) -> "Settings":
    """Those of compressing."""
    asked = options.identity()
    ends = [" keep_metadata" * kept for kept in (False, True) if keep_metadata in (None, kept)]

    def texts(model: object) -> list[str]:
      return [f"{model} {asked}{end}" for end in ends]

    if model_path != folders.DEFAULT:
      model = folders.identity(model_path)
      return cls(f"{model} {asked} {keep_metadata}", texts(model), texts(model))
    known = {name: number for number, name in folders.BUNDLED_BY_FINGERPRINT.items()}
    return cls(f"default {asked} {keep_metadata}", texts(known[_DEFAULT_OF_0_3]),
               texts(known[_DEFAULT_BEFORE]))


class Origin:
  """A task, with the contents and the stamp of its input, and the settings of its worker."""

  def __init__(self, task: tasks.Task, data: bytes, settings: Settings,
               stamp: stamps.Stamp | None = None):
    self.task, self.data, self._settings, self._stamp = task, data, settings, stamp
    self._record = self._record_for(settings.text)
    # Releases before 0.3.0 kept one record for each name, with only the origin's digest in it.
    self._old_record = files.join(task.output_dir, FOLDER, _short(os.fsencode(task.name)))

  def finished(self) -> tuple[bytes, Notes | None] | None:
    """The output and its notes, or None if it is missing or damaged. Raises if it is not ours.

    An earlier release's output has None for its notes.
    """
    files.check_length(path := self.task.output)
    if not files.exists(path):
      return None
    if files.is_stream(path):
      raise self.conflict()
    data, written = files.read(path), _lines(self._record)
    if (digest := _short(data)) not in written:
      for text in self._settings.of_0_3:
        written |= _lines(self._record_for(text))
    if digest in written:
      return data, json.loads(written[digest] or "null")
    if not written and _contents(self._old_record) not in map(self._digest, self._settings.before):
      raise self.conflict()
    if not _is_whole(data, path):
      return None
    if written:
      raise errors.Error(f"{path} has been changed, or was made from another input or with other "
                         "settings; remove it or use another --output_dir")
    return data, None

  def conflict(self) -> errors.Error:
    return errors.Error(f"{self.task.output} exists and was made from another input or with other "
                        "settings; remove it or use another --output_dir")

  def record(self, data: bytes, notes: Notes) -> None:
    """Puts on record that this origin gave the output `data`."""
    lines = _lines(self._record) | {_short(data): json.dumps(notes)}
    files.write(self._record, "".join(f"{key} {text}\n" for key, text in lines.items()).encode(),
                self._stamp)

  def finish(self, data: bytes, notes: Notes) -> None:
    """Writes the output. Raises if another job has taken its name meanwhile."""
    path = self.task.output
    was_there = files.exists(path)
    if was_there and self.finished():  # The same job runs twice.
      return
    self.record(data, notes)
    if was_there:
      errors.log.warning("%s was damaged or cut short, and is made again", path)
      files.write(path, data, self._stamp)
    elif not files.create(path, data, self._stamp) and not self.finished():
      raise errors.Error(f"{path} is being written by another job; use another --output_dir")
    if files.exists(self._old_record):
      with contextlib.suppress(errors.Error):
        files.remove(self._old_record)

  def _digest(self, settings: str) -> bytes:
    return hashlib.sha256(settings.encode("utf-8", "surrogateescape") + self.data).digest()

  def _record_for(self, settings: str) -> str:
    return files.join(self.task.output_dir, FOLDER,
                      _short(os.fsencode(self.task.name) + b"\0" + self._digest(settings)))


def _short(data: bytes) -> str:
  return hashlib.sha256(data).hexdigest()[:32]


def _contents(path: str) -> bytes:
  return files.read(path) if files.exists(path) else b""


def _lines(record: str) -> dict[str, str]:
  """A record's notes as JSON, by digest. They are empty in a line of 0.3.0, and in a cut one."""
  return dict(re.findall(r"(?m)^(\w{32})(?: (\{.*\})$)?", _contents(record).decode("latin-1")))


def _is_whole(data: bytes, path: str) -> bool:
  """Whether an output is an undamaged file, and so may be somebody's work, like a retouched one."""
  try:
    if data.startswith(png.SIGNATURE):  # Decoding would overlook a wrong checksum.
      PngImagePlugin.PngImageFile(io.BytesIO(data)).verify()
      return _PNG_END in data
    if path.endswith(tasks.TFCI):
      return bool(summary.of(data))
    return source.NO_END not in image_files.decode(data)[1]
  except MemoryError:
    raise
  except Exception:  # Pillow raises errors of every type.
    return False
