"""Whole outputs and resumed jobs where a rename is a copy and there are no folders."""

import contextlib
import fnmatch
import io
import itertools
import pathlib

import helpers
import pytest
import shortcuts
import tensorflow as tf

from tfc_inference.batch import origins, tasks
from tfc_inference.models import folders
from tfc_inference.system import files, finding


class Killed(BaseException):
  pass


def not_found(path):
  return tf.errors.NotFoundError(None, None, path)


class Store:
  """Stands in for `tf.io.gfile`. After `changes_left` changes, its user is dead."""

  def __init__(self):
    self.objects, self.changes_left = {}, -1

  def _change(self, path, data):
    if self.changes_left == 0:
      raise Killed
    self.changes_left -= 1
    if data is None:
      del self.objects[path]
    else:
      self.objects[path] = data

  def _get(self, path):
    if path not in self.objects:
      raise not_found(path)
    return self.objects[path]

  @contextlib.contextmanager
  def GFile(self, path, mode):
    yield (file := io.BytesIO(self._get(path) if mode == "rb" else b""))
    if mode == "wb":
      self._change(path, file.getvalue())

  def rename(self, source, target, overwrite):
    self._change(target, self._get(source))
    self.remove(source)

  def remove(self, path):
    self._get(path)
    self._change(path, None)

  def exists(self, path):
    return path in self.objects

  def isdir(self, path):
    return False

  def makedirs(self, path):
    """There is nothing to make."""

  def listdir(self, path):
    start = path.rstrip("/") + "/"
    return ["".join(name.removeprefix(start).partition("/")[:2])
            for name in self.objects if name.startswith(start)]

  def glob(self, pattern):
    return fnmatch.filter(self.objects, pattern)


class TearingStore(Store):
  """One whose copies show before they are whole."""

  def rename(self, source, target, overwrite):
    self._change(target, self._get(source)[:1])
    super().rename(source, target, overwrite)


@pytest.fixture
def store(monkeypatch, request):
  own = getattr(request, "param", Store)()
  monkeypatch.setattr(files, "gfile", lambda: own)
  return own


def after_every_kill(store, action):
  """Yields with the store as each possible kill of `action` leaves it."""
  start = dict(store.objects)
  for count in itertools.count():
    store.objects, store.changes_left = dict(start), count
    try:
      action()
    except Killed:
      store.changes_left = -1
      yield
    else:
      assert count > 0
      return


def test_an_output_is_the_old_or_the_new_and_no_rest_is_an_input(store):
  files.write("os://b/out", b"old")
  for _ in after_every_kill(store, lambda: files.write("os://b/out", b"new")):
    assert files.read("os://b/out") in (b"old", b"new")
    assert finding.glob("os://b/*") == ["os://b/out"]


@pytest.mark.parametrize("store", [Store, TearingStore], indirect=True)
def test_a_task_is_finished_only_when_its_output_is_whole(store):
  task = tasks.Task("in", "os://b/out", "a.tfci")
  origin = origins.Origin(task, b"input", origins.Settings())
  coded = (helpers.GOLDEN / "plain.tfci").read_bytes()
  for _ in after_every_kill(store, lambda: origin.finish(coded, {"bpp": 1})):
    if origin.finished() is None:
      origin.finish(coded, {"bpp": 1})
    assert origin.finished() == (coded, {"bpp": 1})
    assert files.read(task.output) == coded


def test_two_stars_reach_any_depth_in_a_store(store):
  for name in ("0.png", "a/1.png", "a/b/2.png", "a/b/2.txt"):
    files.write(f"os://b/{name}", b"")
  assert finding.glob("os://b/**/*.png") == ["os://b/0.png", "os://b/a/1.png", "os://b/a/b/2.png"]
  assert finding.tree("os://b/a") == (["1.png", "b/2.png", "b/2.txt"], {})


def test_a_model_is_never_lost_or_taken_for_whole_too_soon(store, tmp_path):
  names = [folders.GRAPH_FILE, folders.WEIGHTS_FILE, "variables/data", "z"]

  def holds(path, data):
    return all(store.objects.get(f"{path}/{name}") == data for name in names)

  for name in names:
    files.write(f"os://b/m/{name}", b"old")
    files.write(str(tmp_path / name), b"new")
  for _ in after_every_kill(store, lambda: folders.install(str(tmp_path), "os://b/m")):
    assert not folders.is_saved_model("os://b/m") or holds("os://b/m", b"old") or holds(
        "os://b/m", b"new")
    folders.check_can_save("os://b/m")
    folders.install(str(tmp_path), "os://b/m")
    assert holds("os://b/m", b"new")
    assert any(holds(path, b"old") for path in folders.earlier_versions("os://b/m"))


def test_a_model_and_a_resumed_batch_in_a_store(cli, store, monkeypatch):
  shortcuts.save_no_graph(monkeypatch.setattr)
  for name in ("a/0.png", "b/0.png"):
    files.write(f"os://b/{name}", pathlib.Path("in.png").read_bytes())
  cli("export", "os://b/a").failed_with("not a model")
  cli("export", "os://models/m/").succeeded()
  assert folders.fingerprint("os://models/m") == folders.fingerprint(helpers.TINY)
  job = "-V", "compress", "--input_glob", "os://b/*", "--output_dir", "os://b/out", "--steps", 0
  store.changes_left = 11
  with pytest.raises(Killed):
    cli(*job, model="os://models/m")
  store.changes_left = -1
  lines = cli(*job, model="os://models/m").succeeded().out[:-1]
  assert [line.split(",")[0] for line in lines] == ["os://b/a/0.png: skipped",
                                                    "os://b/b/0.png: done"]
  assert files.read("os://b/out/a/0.png.tfci") == files.read("os://b/out/b/0.png.tfci")
