"""Keeps the graph of a `tf.function` on disk, so that later processes need not trace it.

A first run goes through the saved form too, and so computes what the later ones do.
"""

import contextlib
import functools
import hashlib
import os
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference.system import caches, files, machine, startup
from tfc_inference.tf_runtime import tf

# A graph takes 7 to 30 MB. Those that were used last are kept.
_MOST_GRAPHS = 16
_DIGEST_BYTES = hashlib.sha256().digest_size


def function(python_function: Callable[..., Sequence[tf.Tensor]], specs: Sequence[tf.TensorSpec],
             identity: str) -> Callable[..., list[np.ndarray]]:
  """Returns the function, to run on the CPU in the thread that calls it.

  Args:
    python_function: From tensors to a list of tensors. It may capture tensors, but no variables.
    specs: Of its arguments.
    identity: All that shapes its graph, other than `specs`, this package's code and TensorFlow.
  """
  key = hashlib.sha256(f"{identity} {specs} {_surroundings()}".encode()).hexdigest()
  path = pathlib.Path(caches.folder("graphs"), key)
  if (data := _read(path)) is None:
    _write(path, data := _traced(python_function, specs))
  saved = tf.compat.v1.MetaGraphDef.FromString(data)
  with tf.Graph().as_default() as graph:
    tf.import_graph_def(saved.graph_def, name="")
  config = tf.compat.v1.ConfigProto(device_count={"GPU": 0}, inter_op_parallelism_threads=-1)
  # Optimizing takes longer than tracing, and makes the search's steps no quicker.
  config.graph_options.rewrite_options.disable_meta_optimizer = True
  config.graph_options.optimizer_options.opt_level = tf.compat.v1.OptimizerOptions.L0
  inputs, outputs = (list(saved.collection_def[name].node_list.value)
                     for name in ("inputs", "outputs"))
  run = tf.compat.v1.Session(graph=graph, config=config).make_callable(outputs, inputs)
  return lambda *arguments: run(*map(np.asarray, arguments))


def _traced(python_function: Callable[..., Any], specs: Sequence[tf.TensorSpec]) -> bytes:
  """Returns a `MetaGraphDef`, with what the function captures as constants."""
  traced = tf.function(python_function, autograph=False).get_concrete_function(*specs)
  saved = tf.compat.v1.MetaGraphDef(graph_def=traced.graph.as_graph_def())
  captured = {inner.op.name: outer for outer, inner in traced.graph.captures}
  for node in saved.graph_def.node:
    if node.name in captured:
      node.op = "Const"
      for name in set(node.attr) - {"dtype"}:
        del node.attr[name]
      node.attr["value"].tensor.CopyFrom(tf.make_tensor_proto(captured[node.name].numpy()))
  for name, tensors in (("inputs", traced.inputs[:len(specs)]), ("outputs", traced.outputs)):
    saved.collection_def[name].node_list.value.extend(tensor.name for tensor in tensors)
  return saved.SerializeToString()


@functools.cache
def _surroundings() -> str:
  """The code that traces, and the kernels that compute a graph's constants."""
  code = hashlib.sha256()
  for path in sorted(pathlib.Path(__file__).parents[1].rglob("*.py")):
    code.update(path.read_bytes())
  settings = sorted(item for item in os.environ.items() if "DNN" in item[0])
  return (f"{code.hexdigest()} {sys.version} {tf.__version__} {np.__version__} {startup.HAS_TFC} "
          f"{bool(tf.config.get_visible_devices('GPU'))} {settings} {machine.instruction_sets()}")


def _read(path: pathlib.Path) -> bytes | None:
  with contextlib.suppress(OSError):
    if caches.is_private(str(path.parent)) and caches.is_private(str(path)):
      whole = path.read_bytes()
      if hashlib.sha256(data := whole[_DIGEST_BYTES:]).digest() == whole[:_DIGEST_BYTES]:
        with contextlib.suppress(OSError):
          path.touch()
        return data
  return None


def _write(path: pathlib.Path, data: bytes) -> None:
  """A failure costs only the next process's time."""
  with contextlib.suppress(OSError, errors.Error):
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    if caches.is_private(str(path.parent)):
      path.parent.chmod(0o700)  # A graph holds the weights of the user's model.
      files.write(str(path), hashlib.sha256(data).digest() + data)
      path.chmod(0o600)
      for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_GRAPHS]:
        old.unlink()
