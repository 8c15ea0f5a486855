"""Ways around TensorFlow's fixed costs, for tests that are about something else.

As a script, this is the command line with unoptimized graphs. It splits the CPU into LOGICAL_CPUS
devices if that is set, and saves no graph unless SAVE_GRAPH is.
"""

import functools
import os
import pathlib
import sys

COMMAND = [sys.executable, __file__]


def optimize_graphs(wanted):
  """Optimizing a graph takes about as long as tracing it, and a few tiny steps never repay that."""
  from tfc_inference.tf_runtime import tf
  tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": not wanted})


def train_eagerly(monkeypatch):
  """For a run of a few steps, which cost less than tracing the optimizer."""
  from tfc_inference.models.base_trainable import TrainableModel
  monkeypatch.setattr(TrainableModel, "compile",
                      functools.partialmethod(TrainableModel.compile, run_eagerly=True))


def save_no_graph(set_attribute):
  """A saved model gets its weights, which are all that we load, beside an empty graph."""
  from tfc_inference.models import folders, saved_model

  def save(self, folder, **options):
    os.makedirs(folder, exist_ok=True)
    pathlib.Path(folder, folders.GRAPH_FILE).touch()

  set_attribute(saved_model.Codec, "save", save)


if __name__ == "__main__":
  from tfc_inference.cli import main
  from tfc_inference.system import startup
  startup.prefer_onednn()  # As in the tests' own process.
  from tfc_inference.tf_runtime import tf
  if count := int(os.environ.get("LOGICAL_CPUS", 0)):
    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * count)
  if not os.environ.get("SAVE_GRAPH"):
    save_no_graph(setattr)
  optimize_graphs(False)
  main.main()
