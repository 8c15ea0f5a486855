"""Which input and settings made an output, so that a rerun skips it and no other job replaces it.

Each pair of an output's name and an origin has a record of its own, which lists digests of what
was written. So jobs that compete for a name never touch each other's records, and need no lock.
"""

import contextlib
import hashlib
import io
import os

from PIL import PngImagePlugin

from tfc_inference import errors
from tfc_inference.batch import tasks
from tfc_inference.format import summary
from tfc_inference.images import image_files, png, source
from tfc_inference.system import files, stamps

FOLDER = ".origins"
_PNG_END = b"IEND\xaeB`\x82"


class Origin:
  """A task, with the contents and the stamp of its input. `settings` is that of its worker."""

  def __init__(self, task: tasks.Task, data: bytes, settings: str,
               stamp: stamps.Stamp | None = None):
    self.task, self.data, self._stamp = task, data, stamp
    self._digest = hashlib.sha256(settings.encode("utf-8", "surrogateescape") + data).digest()
    name = os.fsencode(task.name)
    self._record = files.join(task.output_dir, FOLDER, _short(name + b"\0" + self._digest))
    # Version 0.1.0 kept one record for each name, with only the origin's digest in it.
    self._old_record = files.join(task.output_dir, FOLDER, _short(name))

  def finished_size(self) -> int | None:
    """The output's size in bytes, or None if it is missing or damaged. Raises if it is not ours."""
    if not files.exists(path := self.task.output):
      return None
    written = _contents(self._record).split()
    if files.is_stream(path) or not (written or _contents(self._old_record) == self._digest):
      raise errors.Error(f"{path} exists and was made from another input or with other settings; "
                         "remove it or use another --output_dir")
    data = files.read(path)
    if _short(data).encode() in written:
      return len(data)
    if not _is_whole(data, path):
      return None
    if written:
      raise errors.Error(f"{path} has been changed, or was made from another input or with other "
                         "settings; remove it or use another --output_dir")
    return len(data)

  def finish(self, data: bytes) -> None:
    """Writes the output. Raises if another job has taken its name meanwhile."""
    path = self.task.output
    was_there = files.exists(path)
    if was_there and self.finished_size() is not None:  # The same job runs twice.
      return
    files.write(self._record, _short(data).encode() + b"\n" + _contents(self._record))
    if was_there:
      errors.log.warning("%s was damaged or cut short, and is made again", path)
      files.write(path, data, self._stamp)
    elif not files.create(path, data, self._stamp) and self.finished_size() is None:
      raise errors.Error(f"{path} is being written by another job; use another --output_dir")
    if files.exists(self._old_record):
      with contextlib.suppress(errors.Error):
        files.remove(self._old_record)


def _short(data: bytes) -> str:
  return hashlib.sha256(data).hexdigest()[:32]


def _contents(path: str) -> bytes:
  return files.read(path) if files.exists(path) else b""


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
