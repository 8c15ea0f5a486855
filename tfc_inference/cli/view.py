"""The `view` command, which shows files in a browser or writes them as a site."""

import argparse
import contextlib
import os
import threading
import webbrowser
from collections.abc import Callable

from tfc_inference import errors
from tfc_inference.batch import tasks
from tfc_inference.cli import flags, info
from tfc_inference.cli.flags import flag
from tfc_inference.images import image_files
from tfc_inference.models import loading
from tfc_inference.system import files, finding
from tfc_inference.viewer import server, site


@flags.command(
    flag("input_file", "A .tfci file, or a folder with any number below it.",
         metavar="FILE_OR_FOLDER"),
    flag("--original", "The image or the folder that was compressed, for a slider against it.",
         metavar="FILE_OR_FOLDER"),
    flag("--output_dir", "Show nothing, and write a site that any web server can host, without "
         "EXIF or XMP.", metavar="SITE"),
    flag("--port", "Of the server. Default: a free one.", flags.count_to(65535), default=0,
         metavar="N"),
    flag("--nobrowser", "Only print the address.", bool), flags.MAX_PIXELS)
def view(args: argparse.Namespace) -> int:
  """A bad file gets an error line, and the rest go on. Publishing then ends with status 1."""
  is_published = args.output_dir is not None
  if is_published and files.exists(args.output_dir) and not (
      files.is_folder(args.output_dir) and not files.names_in(args.output_dir)):
    # What an earlier site left there would be published too.
    raise errors.Error(f"{args.output_dir}: this exists and is not empty; give a new folder")
  items = _items(args.input_file, args.original)
  shown = site.Site(loading.Resolver(args.model_path, args.bits_back, args.max_pixels),
                    args.max_pixels)
  describe: Callable[[bytes], list[str]] = (
      (lambda data: info.facts(site.without_metadata(data))) if is_published else info.facts)
  failures = 0
  for item in items:
    try:
      with errors.about(item.path):
        shown.add(item, describe)
    except errors.Error as error:
      errors.log.error("%s", error)
      failures += 1
      if not is_published:
        shown.add_failure(item, error)
  if failures == len(items):
    return 1
  if is_published:
    _write(shown, args.output_dir)
    return int(failures > 0)
  _serve(shown, args.port, opens_browser=not args.nobrowser)
  return 0


def _items(path: str, original: str | None) -> list[site.Item]:
  """In a folder of originals, that of `a/b.jpg.tfci` is `a/b.jpg`."""
  if any(each is not None and files.is_stream(each) for each in (path, original)):
    raise errors.Error("view reads its files again and again; give no pipe")
  has_folder = original is not None and files.is_folder(original)
  if files.is_folder(path):
    names, unreadable = finding.tree(path)
    for text in unreadable.values():
      errors.log.warning("%s", text)
    paths = {name: files.join(path, name) for name in names if name.lower().endswith(tasks.TFCI)
             and not files.is_stream(files.join(path, name))}
    if not paths:
      raise errors.Error(f"{path}: this folder has no .tfci files; compress makes them")
    if original is not None and not has_folder:
      raise errors.Error(f"{original}: this is no folder; give the one that was compressed")
  else:
    paths = {os.path.basename(path): path}
  if original is None or not has_folder:
    if original is not None:
      image_files.read_size(original)
    return [site.Item(name, own, original) for name, own in paths.items()]
  sources = {name: files.join(original, name[:-len(tasks.TFCI)]) for name in paths}
  sources = {name: source for name, source in sources.items() if _is_image(source)}
  if missing := len(paths) - len(sources):
    errors.log.warning("%s: %d of %d files have no original here", original, missing, len(paths))
  return [site.Item(name, own, sources.get(name)) for name, own in paths.items()]


def _is_image(path: str) -> bool:
  """Warns of a file that is there and is no image."""
  if not files.exists(path) or files.is_stream(path):
    return False
  try:
    image_files.read_size(path)
  except errors.Error as error:
    errors.log.warning("%s", error)
    return False
  return True


def _write(shown: site.Site, folder: str) -> None:
  for path, make in shown.contents.items():
    files.write(files.join(folder, path), make())
  count = len(shown.entries)
  print(errors.printable(f"{folder}: a site of {count} picture{'s' * (count != 1)}"))


def _serve(shown: site.Site, port: int, opens_browser: bool) -> None:
  with server.Server(shown.contents, port) as own, contextlib.suppress(KeyboardInterrupt):
    print(own.url, flush=True)
    errors.log.info("showing %d file%s at that address, until Ctrl-C", len(shown.entries),
                    "s" * (len(shown.entries) != 1))
    if opens_browser:  # A browser of the terminal's would not return.
      threading.Thread(target=webbrowser.open, args=[own.url], daemon=True).start()
    own.serve_forever()
