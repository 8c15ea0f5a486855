"""The models of tfci.py. Every download here is from a server that the test starts."""

import http.server
import os
import threading

import helpers
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import config

from tfc_inference import Error, compress, decompress, errors, load_model
from tfc_inference.format import features
from tfc_inference.models.tfc_graphs import graph, programs, published, thresholds
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import devices, tfc

# Only the optimizer removes the sender's input from the receiver's graph.
pytestmark = [helpers.needs_tfc, pytest.mark.usefixtures("optimized_graphs")]
NAME = "mbt2018-mean-mse-3"


@pytest.fixture(scope="module")
def metagraph():
  import tfc_models
  return tfc_models.metagraph()


@pytest.fixture(autouse=True)
def server(metagraph, monkeypatch, tmp_path):
  """Has every name. It sends `body`, and announces `length` bytes unless that is None."""
  class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
      own.asked.append(self.path)
      self.send_response(own.status)
      if own.length is not None:
        self.send_header("Content-Length", str(own.length))
      self.end_headers()
      self.wfile.write(own.body)

    def log_message(self, *arguments):
      pass

  with http.server.HTTPServer(("127.0.0.1", 0), Handler) as own:
    own.asked, own.status, own.body = [], 200, metagraph.SerializeToString()
    own.length, own.url = len(own.body), f"http://127.0.0.1:{own.server_port}"
    monkeypatch.setattr(published, "DEFAULT_URL", own.url + "/default")
    monkeypatch.setattr(startup, "use_default_kernels", lambda: True)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    for variable in (published.URL_VARIABLE, published.CACHE_VARIABLE):
      monkeypatch.setenv(variable, "")
    threading.Thread(target=own.serve_forever, args=[.01]).start()
    yield own
    own.shutdown()


def run(metagraph, key, *arguments):
  signature = metagraph.signature_def[key]
  inputs, outputs = ([table[name].name for name in sorted(table)]
                     for table in (signature.inputs, signature.outputs))
  with tf.Graph().as_default(), tf.compat.v1.Session() as session:
    tf.import_graph_def(metagraph.graph_def, name="")
    return session.run(outputs, dict(zip(inputs, arguments, strict=True)))


def their_file(metagraph, *arguments):
  packed = tfc.PackedTensors()
  packed.model = NAME
  packed.pack([tf.reshape(each, [-1]) for each in run(metagraph, "sender", *arguments)])
  return packed.string


def dtypes(metagraph):
  inputs = metagraph.signature_def["receiver"].inputs
  return [tf.as_dtype(inputs[name].dtype) for name in sorted(inputs)]


def their_pixels(metagraph, data):
  tensors = tfc.PackedTensors(data).unpack(dtypes(metagraph))
  pixels, = run(metagraph, "receiver", *(each.numpy() for each in tensors))
  return np.uint8(np.clip(pixels[0].round(), 0, 255))


def test_files_go_both_ways_and_gain(cli, server, metagraph):
  image = helpers.photo()
  files.write("theirs", theirs := their_file(metagraph, image[None]))
  line, = cli("info", "theirs", model=None).out
  assert "80x64 pixels" in line and f"model {NAME} of TFC's tfci.py" in line
  assert not server.asked

  cli("compress", "in.png", "ours", "--lambda", 1e-4, "--steps", 30, "--url_prefix",
      server.url + "/m/", "--metagraph_cache", "cache", model=NAME).succeeded()
  ours = files.read("ours")
  assert tfc.PackedTensors(ours).model == NAME
  before, after = (helpers.cost(image, data, their_pixels(metagraph, data), 1e-4)
                   for data in (theirs, ours))
  assert after < .98 * before

  os.mkdir(NAME)  # A name in a file is no path.
  cli("decompress", "theirs", "out.png", model=None).succeeded()
  np.testing.assert_array_equal(helpers.pixels_of("out.png"), their_pixels(metagraph, theirs))
  assert server.asked == [f"/m/{NAME}.metagraph"]

  line, = cli("info", f"cache/{NAME}.metagraph").succeeded().out
  assert "a metagraph of tfci.py, lambda about" in line and "refines 1 of 2 latents" in line
  os.rename(f"cache/{NAME}.metagraph", "other.metagraph")
  cli("decompress", "ours", model="other.metagraph").failed_with(f"needs the model '{NAME}'")


def test_every_slice_of_ms2020_moves(monkeypatch, tmp_path):
  import tfc_models
  theirs, image, said = tfc_models.ms2020_metagraph(), helpers.photo(), []
  files.write(path := str(tmp_path / f"{NAME}.metagraph"), theirs.SerializeToString())
  monkeypatch.setattr(errors.log, "warning", lambda text, *values: said.append(text % values))
  original = their_file(theirs, image[None])

  def refined():
    """The cost in the model's own receiver, and for each slice whether its checksum changed."""
    ours = load_model(path)
    ours.check_refinable()
    data = compress(ours, image, lmbda=1e-4, steps=30)
    old, new = (tfc.PackedTensors(each).unpack(dtypes(theirs))[5::2] for each in (original, data))
    return (helpers.cost(image, data, their_pixels(theirs, data), 1e-4),
            np.ravel(np.not_equal(old, new)).tolist(), ours.reading.summary())

  cost, moved, summary = refined()
  assert (moved, summary) == ([True] * 4, "refines all 5 latents")
  assert not [line for line in said if "can move" in line]

  monkeypatch.setattr(thresholds, "find", lambda graph, index: None)
  cost_with_last, moved, _ = refined()
  assert moved == [False] * 3 + [True]
  line, = [line for line in said if "can move" in line]
  assert line.startswith("only 23% of this model's latent values")

  before = helpers.cost(image, original, their_pixels(theirs, original), 1e-4)
  assert before - cost > 2 * (before - cost_with_last) > 0


def loop_over(scales, offset=0):
  """The thresholds that are found in a loop over these scales."""
  import tfc_models
  coder = tfc_models.OldCoder(scales)

  def build():
    given = tf.compat.v1.placeholder(tf.float32, [None] * 4)
    return [given], [given], coder.index(given, offset)

  made = tfc_models.exported(build)
  receiver = made.signature_def["receiver"]
  # As TensorFlow 1's optimizer leaves it: a constant inside the loop, tied to its `Enter`.
  nodes = {node.name: node for node in made.graph_def.node}
  entry = nodes[(less := nodes["foldr/while/Less"]).input[1]]
  made.graph_def.node.add(name="moved", op="Const", attr=nodes[entry.input[0]].attr,
                          input=[f"^{entry.name}"])
  less.input[1] = "moved"
  read = graph.Graph(made.graph_def, *([side["tensor_00"].name]
                                       for side in (receiver.inputs, receiver.outputs)))
  return thresholds.find(read, read.outputs[0])


def test_the_loop_over_thresholds_becomes_a_count_with_a_slope():
  scales = tf.constant([.5, 1., 1.01, 2., 3., 4., 4.01, 99.])
  with tf.GradientTape() as tape:
    tape.watch(scales)
    index = loop_over([1., 2., 4., 8.]).index(scales)
  assert index.numpy().tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
  assert tape.gradient(index, scales).numpy().tolist() == [1] * 4 + [.5] * 4


def test_a_loop_that_counts_otherwise_is_not_taken_for_it():
  assert loop_over([1., 2., 4., 8.], offset=1) is None


def test_kernels_are_held_once_and_give_the_bits_of_tfci():
  import tfc_models
  random = np.random.default_rng(0)
  plain, left, right, after, before = np.float32(random.normal(size=[5, 64, 64]))

  def build():
    x = given = tf.compat.v1.placeholder(tf.float32, [None, None, None, 64])
    x = tf.nn.relu(tf.nn.conv2d(x, plain[None, None], 1, "SAME"))
    x = tf.nn.relu(tf.nn.conv2d(x, tf.reshape(tf.matmul(left, right), [1, 1, 64, 64]), 1, "SAME"))
    # The optimizer moves these factors into the kernels, if those are constants.
    x = tf.nn.relu(tf.nn.conv2d(x * .3, after[None, None], 1, "SAME"))
    return [given], [given], tf.nn.relu(tf.nn.conv2d(x, before[None, None], 1, "SAME") * .7)

  theirs, x = tfc_models.exported(build), tf.random.stateless_normal([1, 5, 6, 64], [0, 0])
  ours, signature = programs.of_metagraph(theirs, NAME), theirs.signature_def["receiver"]
  whole = tf.compat.v1.wrap_function(lambda: tf.import_graph_def(theirs.graph_def, name=""), [])
  expected = whole.prune(signature.inputs["tensor_00"].name, signature.outputs["tensor_00"].name)(x)
  np.testing.assert_array_equal(ours.receiver(x)[0], expected)
  constants = sum(node.attr["value"].ByteSize() for node in ours.receiver.graph.nodes.values()
                  if node.op == "Const")
  assert constants // plain.nbytes == 2
  assert programs.count_weights(ours) == 4 * plain.size


def test_a_models_own_functions_run_under_the_settings_of_its_script(monkeypatch):
  def settings():
    return config.is_op_determinism_enabled(), config.tensor_float_32_execution_enabled()

  def watched(function, *arguments, **keywords):
    if tf.executing_eagerly():
      seen.add(settings())
    return call(function, *arguments, **keywords)

  # Both functions of a metagraph, and each part that is cut from them, are of this class.
  kind = type(tf.compat.v1.wrap_function(lambda: None, []))
  ours, seen, call, in_search = load_model(NAME), set(), kind.__call__, set()
  assert ours.lambdas  # The estimate runs the search's copy of the decoder, under any settings.
  monkeypatch.setattr(kind, "__call__", watched)
  monkeypatch.setattr(devices.DeviceConfig, "is_gpu", True)
  monkeypatch.setattr(ours, "synthesis", lambda *dtype, own=ours.synthesis: (
      in_search.add(settings()), own(*dtype))[1])
  decompress(ours, compress(ours, helpers.photo(), lmbda=1e-4, steps=2))
  assert seen == {(False, True)}
  assert (True, False) in in_search


def test_a_model_with_an_rd_parameter_only_decodes(cli, server, metagraph):
  import tfc_models
  tunable, image = tfc_models.metagraph(rd_parameter=True), helpers.photo()
  files.write(path := f"{NAME}.metagraph", tunable.SerializeToString())
  plain = their_pixels(metagraph, their_file(metagraph, image[None]))
  brighter = decompress(load_model(path), their_file(tunable, image[None], 2.))
  assert np.median(brighter - plain.astype(int)) == 2
  cli("compress", "in.png", model=path).failed_with("RD parameter")


@pytest.mark.parametrize("kept, is_announced, status, text", [
    (5000, True, 200, "cut short"), (5000, False, 200, "cut short"), (0, False, 200, "cut short"),
    (0, False, 404, "404")])
def test_a_failed_download_leaves_nothing(server, kept, is_announced, status, text):
  server.body, server.status = server.body[:kept], status
  server.length = server.length if is_announced else None
  with pytest.raises(Error, match=text):
    load_model(NAME)
  assert os.listdir(published.cache_folder()) == []


@pytest.mark.parametrize("name", ["../model", "a/../../b", "/model", "..", "a\\b", "a?b", "a%2fb",
                                  "a@b", "a:b", "a\n", "", "é"])
def test_a_name_in_a_file_is_only_a_name(cli, server, name):
  files.write("a", features.serialize({"MD": [name.encode()], "\1": [b"y"], "\2": [64, 80]}))
  cli("decompress", "a", model=None).failed_with("refused as the name")
  assert not server.asked and sorted(os.listdir()) == ["a", "in.png"]


def test_a_mistyped_path_is_not_downloaded(cli, server):
  cli("compress", "in.png", model="my-model").failed_with("found nothing")
  assert not server.asked


@pytest.mark.skipif(os.name == "nt", reason="no modes")
def test_the_cache_is_private(server):
  load_model(NAME)
  folder, path = published.cache_folder(), published.cached(published.Name(NAME))
  assert [os.stat(each).st_mode & 0o777 for each in (folder, path)] == [0o700, 0o600]
  for each in (path, folder):
    os.chmod(each, 0o777)
    with pytest.raises(Error, match=f"other users can write to {each},"):
      load_model(NAME)
  assert server.asked == [f"/default/{NAME}.metagraph"]
