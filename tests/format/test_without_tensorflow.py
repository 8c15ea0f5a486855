"""Reading files where a receiver does: with NumPy alone, in workers, and from strangers."""

import io
import multiprocessing
import os
import pickle
import runpy
import sys
import threading
import tracemalloc
from concurrent import futures

import fuzzing
import helpers
import numpy as np
import pytest
import tensorflow as tf
import threadpoolctl
from packaging import requirements
from PIL import Image

import tfc_inference
from tfc_inference import Error, compress, decompress, load_model
from tfc_inference.format import container, webp
from tfc_inference.format.container import Kind
from tfc_inference.models import weights
from tfc_inference.networks import tiles
from tfc_inference.system import machine, threads

MODELS = {"plain": helpers.TINY, "alpha": helpers.TINY, "bits-back": helpers.TINY_BITS_BACK,
          "album": helpers.TINY_BITS_BACK, "adapted": helpers.TINY_GROWN, **dict.fromkeys(
              ["pyramid", "pyramid-details", "lossless", "exact", "screen", "mixed", "lossy-alpha",
               "lossless-16", "grain", "grain-mixed"],
              helpers.TINY_PYRAMID)}
PINNED = sorted(path.stem for path in helpers.GOLDEN.glob("*.tfci"))
IMPORT_NAMES = {"absl-py": "absl", "pillow": "PIL", "protobuf": "google"}
# Runs where only the packages that the first argument lists can be imported.
SMALL_INSTALL = """
import sys
import threading
allowed = {*sys.argv.pop(1).split(), *sys.stdlib_module_names, "tfc_inference"}

class Hiding:
  def __init__(self, finder):
    self.finder = finder

  def find_spec(self, name, *others):
    is_there = name.partition(".")[0] in allowed or name.startswith("_sysconfigdata")
    return self.finder.find_spec(name, *others) if is_there else None

sys.meta_path[:] = map(Hiding, sys.meta_path)
"""


def pinned(name):
  return (helpers.GOLDEN / f"{name}.tfci").read_bytes()


def expected(name):
  return helpers.pixels_of(helpers.GOLDEN / f"{name}{'-0' * name.endswith('album')}.png")


def in_small_install(program, *arguments, **others):
  needed = [requirements.Requirement(each).name
            for each in runpy.run_path(str(helpers.ROOT / "setup.py"))["TO_READ"]]
  return helpers.run([sys.executable, "-c", SMALL_INSTALL + program,
                      " ".join(IMPORT_NAMES.get(name, name) for name in needed), *arguments],
                     PYTHONPATH=str(helpers.ROOT), **others)


def test_the_small_install_reads_every_pinned_file(tmp_path):
  in_small_install(f"""
import tfc_inference
from PIL import Image
from tfc_inference.cli import main
for name in {PINNED}:
  path, model = rf"{helpers.GOLDEN}/{{name}}.tfci", {MODELS}.get(name)
  sga = ["sga.py", *(["--model_path", model] if model else [])]
  assert main.run([*sga, "decompress", path, name + ".command.png", "--allow_loss"]) == 0
  assert main.run([*sga, "info", "--decode", path]) == 0
  batch = main.run([*sga, "decompress", "--input_glob", path, "--output_dir", name])
  assert batch == name.endswith("album")  # A job that leaves an album's other images out says so.
  tfc_inference.register_pillow(model and tfc_inference.load_model(model))
  Image.open(path).save(name + ".pillow.png")
""", cwd=tmp_path)
  for name in PINNED:
    for output in (f"{name}.command.png", f"{name}.pillow.png", f"{name}/{name}.tfci.png"):
      assert helpers.distance(helpers.pixels_of(tmp_path / output), expected(name)) <= 1


@pytest.mark.parametrize("command", [
    ["compress", "in.png"], ["compress", "--input_glob", "in.png", "--output_dir", "out"],
    ["train", "--train_glob", "in.png"], ["export", "m"],
    ["decompress", helpers.GOLDEN / "photo-bits-back-1.tfci", "a.png", "--side_info_out", "b"]],
                         ids=lambda command: command[0])
def test_the_small_install_says_what_else_needs(cli, command):
  result = in_small_install("from tfc_inference.cli import main; main.main()", *command, status=1)
  line, = result.stderr.splitlines()
  assert "needs TensorFlow" in line and "pip install ." in line


def _sum_of(name):
  return int(decompress(load_model(), pinned(name)).sum())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_pool_decodes_after_its_parent_has_compressed(bundled):
  compress(bundled, helpers.photo(), steps=0)
  names = ["photo-1", "pyramid-1", "pyramid-2", "photo-bits-back-1"]
  with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(_sum_of, names).get(120) == list(map(_sum_of, names))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_every_thread_decodes_with_one_blas_thread_and_a_fork_beside_it_does_not_hang():
  result = helpers.run([sys.executable, "-W", "ignore", "-c", f"""
import faulthandler, os, threading, threadpoolctl, tfc_inference
from tfc_inference.format import range_decoder
faulthandler.dump_traceback_later(120, exit=True)
model, data = tfc_inference.load_model(), open(r"{helpers.GOLDEN}/photo-1.tfci", "rb").read()
blas, counts, pictures = threadpoolctl.ThreadpoolController().select(user_api="blas"), set(), set()
blas.limit(limits=2)
finish, is_done = range_decoder.Reader.finish, threading.Event()
range_decoder.Reader.finish = lambda *given: (
    counts.update(each["num_threads"] for each in blas.info()) or finish(*given))

def decode():
  pictures.add(tfc_inference.decompress(model, data).tobytes())

def again():
  decode()
  while not is_done.is_set():
    decode()

decode()
thread = threading.Thread(target=again)
thread.start()
for _ in range(8):
  if not (child := os.fork()):
    decode()
    os._exit(len(pictures) - 1)
  assert os.waitpid(child, 0)[1] == 0
is_done.set()
thread.join()
print(counts <= {{1}}, len(pictures))"""])
  assert result.stdout == "True 1\n"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process its peak memory")
@pytest.mark.parametrize("kind, mode, is_damaged", [
    (Kind.EXACT, "RGBA", False), (Kind.SCREEN, "RGB", False), (Kind.LOSSLESS, "P", False),
    (Kind.SCREEN, "RGB", True)])
def test_a_large_flat_file_takes_at_most_twice_its_pixels(tmp_path, kind, mode, is_damaged):
  """Pillow's limit on pixels is set below this size, and must not apply."""
  side, image = 4000, Image.new(mode, (4000, 4000))
  stream = helpers.encoded(image, "PNG") if mode == "P" else webp.encode(np.asarray(image))
  own = container.encode_records({"alph": b"\0\0"} if is_damaged else {})
  decoder = load_model()._decoder
  (tmp_path / "a.tfci").write_bytes(bytes(decoder.wrap(kind, [stream], (side, side), 0, own)))
  result = helpers.run([sys.executable, "-c", f"""
import re
from PIL import Image
from tfc_inference.cli import main
Image.MAX_IMAGE_PIXELS = 10 ** 6

def peak():
  return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

main.run(["", "decompress", r"{helpers.GOLDEN}/pyramid-2.tfci", "small.png"])
before = peak()
print(main.run(["", "decompress", "a.tfci"]), peak() - before)"""], tmp_path)
  status, growth = map(int, result.stdout.split())
  assert status == is_damaged
  assert growth < side ** 2 * (1 if is_damaged else 2 * max(len(mode), 3))


def test_a_numpy_array_of_bytes_is_read():
  model, data = load_model(), pinned("pyramid-2")
  for given in (np.frombuffer(data, np.uint8), np.array(data, object), np.array(data)):
    assert helpers.distance(decompress(model, given), expected("pyramid-2")) <= 1
  with pytest.raises(Error, match="must be bytes"):
    decompress(model, expected("pyramid-2"))


def test_work_that_is_to_run_alone_starts_no_threads(monkeypatch):
  monkeypatch.setattr(machine, "share_of_cores", lambda: 2)

  def is_on_this_thread():
    with threads.for_image(2 ** 20, lambda: None):
      return set(threads.each(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}

  with threads.alone():
    assert is_on_this_thread()
  assert not is_on_this_thread()


def test_threads_and_tf_data_decode_with_one_model():
  model, names = pickle.loads(pickle.dumps(load_model())), ["pyramid-2", "photo-1"] * 3
  before = threadpoolctl.threadpool_info()
  with futures.ThreadPoolExecutor(4) as pool:
    threaded = list(pool.map(lambda name: decompress(model, pinned(name)), names))
  piped = tf.data.Dataset.from_tensor_slices(list(map(pinned, names))).map(
      lambda data: tf.numpy_function(lambda data: decompress(model, data), [data], tf.uint8), 3)
  for name, *results in zip(names, threaded, piped.as_numpy_iterator(), strict=True):
    assert max(helpers.distance(pixels, expected(name)) for pixels in results) <= 1
  assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("name", ["tiny", "tiny_pyramid"])
def test_tiles_on_several_threads_give_the_same_picture(request, monkeypatch, name):
  model = request.getfixturevalue(name)
  data = compress(model, helpers.photo(200, 275), steps=0)
  whole, pools, pool = decompress(model, data), [], futures.ThreadPoolExecutor
  monkeypatch.setattr(tiles, "SIDE", 128)
  monkeypatch.setattr(threads, "_PIXELS_PER_THREAD", 1000)
  monkeypatch.setattr(machine, "cores", lambda: 3)
  monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
  monkeypatch.setattr(futures, "ThreadPoolExecutor",
                      lambda n, *rest: pools.append(n) or pool(n, *rest))
  assert helpers.distance(helpers.numpy_decoder(model).read(data)[0], whole) <= 1
  assert pools == [3]


def claiming(name, side):
  data = pinned(name)
  for field in (2, 3):
    data = fuzzing.resealed(data, field, side.to_bytes(8, "little"))
  return data


def test_max_pixels_refuses_a_larger_claim(cli, tmp_path):
  model, (height, width, _) = load_model(), expected("pyramid-1").shape
  decompress(model, pinned("pyramid-1"), max_pixels=height * width)
  for read in (decompress, tfc_inference.read_side_info):
    with pytest.raises(Error, match=f"claims {width}x{height} pixels, and max_pixels"):
      read(model, pinned("pyramid-1"), max_pixels=height * width - 1)
  (tmp_path / "a.tfci").write_bytes(claiming("pyramid-1", 16000))
  for command in (["decompress", "a.tfci"], ["info", "a.tfci"],
                  ["unpack_album", "a.tfci", "--output_dir", "out"]):
    cli(*command, "--max_pixels", 10 ** 6, model=None).failed_with("16000x16000", "max_pixels")
  assert "max_pixels" in cli("decompress", "--input_glob", "a.tfci", "--output_dir", "out",
                             "--max_pixels", 10 ** 6, model=None).err[0]


def test_pillow_applies_its_own_limit():
  tfc_inference.register_pillow()
  with pytest.raises(Image.DecompressionBombError):
    Image.open(io.BytesIO(claiming("pyramid-1", 16000)))


@pytest.mark.parametrize("name", [
    "pyramid-1", "pyramid-2", "photo-1", "photo-bits-back-1", "lossless"])
def test_a_forged_size_is_refused_in_little_memory(name):
  model, data = load_model(MODELS.get(name, name)), claiming(name, 16000)
  tracemalloc.start()
  try:
    with pytest.raises(Error, match="damaged"):
      decompress(model, data)
    assert tracemalloc.get_traced_memory()[1] < 5e8
  finally:
    tracemalloc.stop()


def test_info_decodes_only_when_asked(cli, tmp_path):
  (tmp_path / "a.tfci").write_bytes(claiming("pyramid-1", 900))
  assert "checksums match" in cli("info", "a.tfci", model=None).succeeded().out[0]
  cli("info", "--decode", "a.tfci", model=None).failed_with("lost its place")
  assert "decoded" in cli("info", "--decode", helpers.GOLDEN / "plain.tfci").succeeded().out[0]


def archive(**arrays):
  output = io.BytesIO()
  np.savez(output, **arrays)
  return output.getvalue()


def tiny_without(name):
  return archive(**{key: array for key, array in np.load(helpers.TINY).items() if key != name})


@pytest.mark.parametrize("contents, cause", [
    (lambda: b"", "cut short"), (lambda: tiny_without("")[:5000], "cut short"),
    (lambda: tiny_without("")[:-9], "cut short"), (lambda: b"\x89PNG", "no NumPy archive"),
    (lambda: archive(a=np.zeros(3)), "no config"), (lambda: archive(a=np.array([{}])), "pickles"),
    (lambda: archive(config=np.frombuffer(b"[]", np.uint8)), "no config"),
    (lambda: tiny_without("y_tables/cdf"), "no coding tables"),
    (lambda: tiny_without("synthesis/0/kernel"), "do not fit"),
    (lambda: archive(config=np.frombuffer(b'{"version": %d}' % (weights.VERSION + 1), np.uint8)),
     "newer tfc-inference")])
def test_bad_weights_get_their_own_cause(cli, tmp_path, contents, cause):
  (tmp_path / "m.npz").write_bytes(contents())
  cli("decompress", helpers.GOLDEN / "plain.tfci", "a.png", model="m.npz").failed_with(
      "m.npz", cause)
