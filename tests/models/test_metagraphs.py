"""The models of tfci.py. Every download here is from a server that the test starts."""

import http.server
import os
import threading

import helpers
import numpy as np
import pytest
import tensorflow as tf

from tfc_inference import Error, decompress, load_model
from tfc_inference.format import features
from tfc_inference.models.tfc_graphs import published
from tfc_inference.system import files, startup
from tfc_inference.tf_runtime import tfc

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


def their_pixels(metagraph, data):
  tensors = tfc.PackedTensors(data).unpack([tf.string] * 2 + [tf.int32] * 2 + [tf.int64])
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
