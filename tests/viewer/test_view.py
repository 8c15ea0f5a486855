"""The command `view`: its site, and its server."""

import contextlib
import dataclasses
import http.client
import json
import pathlib
import shlex
import signal
import subprocess
import sys
import threading
import urllib.parse

import chromium
import crafted
import helpers
import numpy as np
import pytest
from PIL import Image
from pyramid_files import PINNED, reference

from tfc_inference import Error, errors
from tfc_inference.format import container, extras
from tfc_inference.images import image_files, pictures
from tfc_inference.models import loading
from tfc_inference.viewer import server, site

SECRET = b"where she lives"


@pytest.fixture
def view(cli):
  return lambda *arguments: cli("view", *arguments, model=helpers.TINY_PYRAMID)


def put(path, data):
  pathlib.Path(path).parent.mkdir(parents=True, exist_ok=True)
  pathlib.Path(path).write_bytes(data)


def listing():
  return json.loads(pathlib.Path("site/files.json").read_text())["files"]


def private_exif():
  exif = Image.Exif()
  exif[0x10e], exif[0x8825] = SECRET.decode(), {1: "N"}
  return exif.tobytes()


def with_private_records(data):
  """Also with a colour profile, and a record of a later release."""
  file = reference("grain").open(data)
  main, annex = container.split_extras(extras.describe(pictures.Picture(
      helpers.photo(), {"iCCP": crafted.SWAPPED},
      metadata=pictures.Metadata(private_exif()[6:], SECRET))))
  records = container.decode_records(annex) | {"next": SECRET} | container.decode_records(
      container.split_extras(file.extras)[1])
  return bytes(dataclasses.replace(
      file, extras=container.join_extras(main, container.encode_records(records))))


def test_a_site_has_the_pictures_and_none_of_their_metadata(view):
  put("coded/a.jpg.tfci", data := with_private_records(PINNED["grain"]))
  caption = b"\x1c\2\x78" + len(SECRET).to_bytes(2, "big") + SECRET
  put("photos/a.jpg", crafted.with_segment(
      helpers.encoded(Image.open("in.png"), "JPEG", exif=private_exif()), 0xed,
      b"Photoshop 3.0\08BIM\4\4\0\0" + len(caption).to_bytes(4, "big") + caption))
  kept = image_files.read("photos/a.jpg", keep_metadata=True).metadata
  assert SECRET in kept.exif and SECRET in kept.xmp

  view("coded", "--original", "photos", "--output_dir", "site").succeeded()
  entry, = listing()
  copy, original = (pathlib.Path("site", entry[key]).read_bytes() for key in ("path", "original"))
  ours, theirs = (extras.restore(*reference("grain").read(each)) for each in (copy, data))
  np.testing.assert_array_equal(ours.pixels, theirs.pixels)
  assert ours.colour == theirs.colour == {"iCCP": crafted.SWAPPED}
  assert ours.metadata == pictures.Metadata() != theirs.metadata
  assert SECRET not in copy + original and "GPS" not in str(entry)
  assert image_files.decode(original, keep_metadata=True)[0].metadata == pictures.Metadata()


def test_another_models_picture_is_published_as_a_png(view):
  view(helpers.GOLDEN / "photo-1.tfci", "--output_dir", "site").succeeded()
  assert helpers.distance(helpers.pixels_of("site/" + listing()[0]["path"]),
                          helpers.pixels_of(helpers.GOLDEN / "photo-1.png")) <= 1


def test_bad_files_get_a_line_each_and_the_rest_are_published(view):
  for name, data in {"<b> #1?.tfci": PINNED["pyramid"], "below/b.png.tfci": PINNED["screen"],
                     "cut.tfci": PINNED["pyramid"][:-9], "foreign.tfci": PINNED["adapted"],
                     "notes.txt": SECRET}.items():
    put(f"coded/{name}", data)
  put("photos/below/b.png", b"no picture")
  outcome = view("coded", "--original", "photos", "--output_dir", "site")
  assert outcome.status == 1
  assert [sum(text in line for line in outcome.err)
          for text in ("cut.tfci", "foreign.tfci", "photos/below/b.png")] == [1, 1, 1]
  assert [(entry["name"], entry["path"], entry.get("original")) for entry in listing()] == [
      ("<b> #1?.tfci", "files/1.tfci", None), ("below/b.png.tfci", "files/2.tfci", None)]


@pytest.mark.parametrize("arguments, text", [
    (["missing.tfci"], "missing.tfci"), (["in.png"], "not a .tfci file"), (["-"], "no pipe"),
    (["empty"], "no .tfci files"), ([".", "--original", "in.png"], "no folder"),
    (["a.tfci", "--original", "a.png"], "a.png"), (["a.tfci", "--port", 65536], "to 65535"),
    (["a.tfci", "--max_pixels", 9], "pixels"), (["a.tfci", "--output_dir", "."], "not empty")])
def test_a_mistake_gets_one_line(view, arguments, text):
  put("a.tfci", PINNED["pyramid"])
  pathlib.Path("empty").mkdir()
  view(*arguments).failed_with(text)


def get(url, path=None, **headers):
  """The status and the body. `path` is sent as it is, in place of that of `url`."""
  parts = urllib.parse.urlsplit(url)
  with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=60)) as connection:
    connection.request("GET", path or parts.path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read()


def test_the_server_gives_only_its_contents_and_only_under_its_own_name():
  def vanished():
    raise errors.Error("it is gone")

  with chromium.serving({"index.html": lambda: b"page", "gone": vanished}) as url:
    parts = urllib.parse.urlsplit(url)
    assert parts.hostname == "127.0.0.1"
    assert get(url + "gone")[0] == 500 and get(url) == (200, b"page")
    for host in ("photos.example", f"photos.example:{parts.port}", "127.0.0.1", ""):
      assert get(url, Host=host)[0] == 421
    for path in ("/", "/index.html", "/wrong/index.html", "/%ff/", parts.path + "../index.html",
                 parts.path + "../" * 20 + __file__, parts.path + __file__,
                 parts.path + "viewer.js"):
      assert get(url, path)[0] == 404
    with pytest.raises(Error, match="another --port"):
      server.Server({}, parts.port)


def test_the_command_opens_a_browser_and_serves_without_tensorflow_until_ctrl_c(tmp_path):
  put(tmp_path / "tensorflow.py", b"raise SystemExit('it was imported')")
  command = [*helpers.SGA, "view", helpers.GOLDEN / "grain.tfci", "--model_path",
             helpers.TINY_PYRAMID]
  browser = shlex.join([sys.executable, "-c", "import sys; print('opened', sys.argv[1])", "%s"])
  with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=helpers.environment(
      PYTHONPATH=str(tmp_path), BROWSER=browser)) as process:
    watchdog = threading.Timer(60, process.kill)  # A missing line would be awaited for ever.
    watchdog.daemon = True
    watchdog.start()
    try:
      url = process.stdout.readline().strip()
      assert process.stdout.readline() == f"opened {url}\n"
      assert get(url + "files/1.tfci") == (200, PINNED["grain"])
      assert get(url + f"tfci/{container.fingerprint(PINNED['grain']):08x}.weights")[0] == 200
    finally:
      process.send_signal(signal.SIGINT)
  watchdog.cancel()
  assert process.returncode == 0


def test_the_code_to_download_is_small():
  contents = site.Site(loading.Resolver(None), None).contents
  assert 50_000 < sum(len(make()) for make in contents.values()) < 200_000
