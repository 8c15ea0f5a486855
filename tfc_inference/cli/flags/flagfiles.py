"""absl's `--flagfile`, for files as any editor saves them. absl assumes the locale's encoding."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Sequence

from tfc_inference import errors
from tfc_inference.system import files

# UTF-32's mark starts with UTF-16's.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
          codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_DIRECTIVE = re.compile(r"--?flagfile(?:=(.*))?", re.DOTALL)
# A flag and its value, as one would type them in a shell too.
_ASSIGNMENT = re.compile(r"""(--\w+)(?:\s*=\s*|\s+)(["']?)(.*)\2""")


def expand(arguments: Iterable[str], inside: Sequence[str] = ()) -> list[str]:
  """Puts each flagfile's flags in its place. `inside` are the files that led here."""
  result: list[str] = []
  rest = iter(arguments)
  for argument in rest:
    if argument == "--":
      return [*result, argument, *rest]
    if not (match := _DIRECTIVE.fullmatch(argument)):
      result.append(argument)
      continue
    path = next(rest, None) if match[1] is None else match[1].strip()
    if path is None:
      raise errors.Error("give a file's name")
    if path in inside:
      errors.log.warning("%s: the flagfile includes itself, and is read only once", path)
    elif path:
      result += expand(_arguments(path), [*inside, path])
  return result


def _arguments(path: str) -> Iterator[str]:
  with errors.about(path):
    text = _decode(files.read(os.path.expanduser(path)))
  for line in re.split(r"[\r\n]+", text):
    # Files that were joined have a mark in the middle, and DOS ends one with Ctrl-Z.
    line = line.strip("\ufeff\x1a").strip()
    if line and not line.startswith(("#", "//")):
      match = _ASSIGNMENT.fullmatch(line)
      yield f"{match[1]}={match[3]}" if match else line


def _decode(data: bytes) -> str:
  encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
  if encoding == "utf-8" and 0 in data[:2]:
    encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
  if encoding == "utf-8":  # A comment may be in any code page.
    data = re.sub(rb"(?m)^(#|//)[^\r\n]*", b"", data)
  try:
    text = data.decode(encoding)
  except UnicodeDecodeError as error:
    line = data[:error.start].count(b"\n") + 1
    raise errors.Error(f"line {line} is not {encoding.upper()}; save the file as UTF-8") from error
  if "\0" in text:
    raise errors.Error("this is not text; save the file as UTF-8")
  return text
