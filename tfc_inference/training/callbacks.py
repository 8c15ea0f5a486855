"""The Keras callbacks of a training run: its backup, validation, guard and reports."""

import contextlib
import json
import math
import os
from collections.abc import Mapping, Sequence

import numpy as np

from tfc_inference import errors
from tfc_inference import settings as settings_lib
from tfc_inference.models import base_trainable
from tfc_inference.system import files, progress
from tfc_inference.tf_runtime import keras, tf

_SETTINGS = "settings.json"
_KEEPS_LAYERS = "keep_layers"
Logs = Mapping[str, float]


def backup_keeps_layers(train_path: str) -> bool:
  """Whether the backup there is of a model that gained no layers when its run began.

  Models of release 0.3 could be told not to, and those before it never did.
  """
  folder = os.path.join(train_path, "backup")
  with contextlib.suppress(errors.Error, json.JSONDecodeError):  # `Backup.restore` reports these.
    if files.exists(os.path.join(folder, "checkpoint")):
      return json.loads(files.read(os.path.join(folder, _SETTINGS))).get(_KEEPS_LAYERS, True)
  return False


class Backup(keras.callbacks.Callback):
  """Lets a killed run resume: saves weights and optimizer in `train_path/backup` each epoch."""

  def __init__(self, model: base_trainable.TrainableModel,
               settings: settings_lib.Settings, is_chief: bool):
    super().__init__()
    self._folder = os.path.join(settings.train_path, "backup")
    self._settings_path = os.path.join(self._folder, _SETTINGS)
    self._settings = settings.binding()
    self._is_chief = is_chief
    self._epoch = tf.Variable(0, trainable=False)
    self._checkpoint = tf.train.Checkpoint(
        weights=model.trainable_variables, optimizer=model.optimizer, epoch=self._epoch,
        **model.fixed_state)
    # Made on first use otherwise, which under a strategy needs every worker.
    _ = self._checkpoint.save_counter
    self._manager = tf.train.CheckpointManager(self._checkpoint, self._folder, 1)

  def restore(self) -> int:
    """Loads the backup if there is one, and returns the epochs that are done."""
    latest = self._manager.latest_checkpoint
    if latest is None:
      if self._is_chief:
        files.write(self._settings_path,
                    json.dumps(self._settings | {_KEEPS_LAYERS: False}).encode())
      return 0
    remedy = "delete it or choose another --train_path"
    try:
      earlier = json.loads(files.read(self._settings_path))
      changed = [f"{name} was {earlier.get(name)!r}"
                 for name, value in self._settings.items()
                 if earlier.get(name, getattr(settings_lib.Settings, name, None)) != value]
      if changed:
        raise errors.Error(f"{self._folder}: this backup is from a run with other "
                           f"settings ({', '.join(changed)}); {remedy}")
      self._checkpoint.restore(latest).assert_existing_objects_matched()
    except (tf.errors.OpError, json.JSONDecodeError, AssertionError) as error:
      if errors.is_out_of_memory(error):
        raise
      raise errors.Error(f"{self._folder}: this backup is damaged; {remedy}") from error
    errors.log.info("resuming from %s after epoch %d", self._folder, int(self._epoch))
    return int(self._epoch)

  def on_epoch_end(self, epoch: int, logs: object = None) -> None:
    self._epoch.assign(epoch + 1)
    if self._is_chief:
      with files.explained(self._folder, "write"):
        self._manager.save(epoch + 1)

  def remove(self) -> None:
    tf.io.gfile.rmtree(self._folder)


class DivergenceGuard(keras.callbacks.Callback):
  """Stops a run that has blown up, before it replaces a good backup."""

  def __init__(self, first_loss: float):
    super().__init__()
    self._best = first_loss if math.isfinite(first_loss) else math.inf

  def on_epoch_end(self, epoch: int, logs: Logs) -> None:
    # Batches that are not finite stay out of a mean, so 0 means that none was.
    loss = logs.get("val_loss", logs["loss"])
    is_last = epoch + 1 == self.params["epochs"]
    # A run often recovers from a spike, but it must not end on one.
    if not (0 < logs["loss"] < math.inf
            and 0 < loss < self._best * (3 if is_last else 1000)):
      raise errors.Error(
          f"training diverged in epoch {epoch + 1} and no model is saved; lower "
          "--learning_rate or use --precision_policy float32")
    self._best = min(self._best, loss)


class WholeImages(keras.callbacks.Callback):
  """Validates on images of any size, which take the rate levels in turn."""

  def __init__(self, model: base_trainable.TrainableModel, images: Sequence[np.ndarray]):
    super().__init__()
    self._images = images
    self._levels = len(model.lambdas)
    self._losses = tf.function(
        lambda image, level: model.forward(image[None], level)[0],
        [tf.TensorSpec([None, None, 3], tf.uint8), tf.TensorSpec([], tf.int32)], autograph=False)

  def measure(self) -> dict[str, float]:
    """The mean loss, bits per pixel and squared error, by their names in Keras's logs."""
    losses = [self._losses(image, index % self._levels)
              for index, image in enumerate(self._images)]
    return dict(zip(("val_loss", "val_bpp", "val_mse"), np.mean(losses, 0).tolist(), strict=True))

  def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
    logs.update(self.measure())


class Reconstructions(keras.callbacks.Callback):
  """Sends TensorBoard a few patches beside what they decode to."""

  def __init__(self, folder: str, patches: tf.Tensor):
    super().__init__()
    self._writer = tf.summary.create_file_writer(folder)
    self._patches = tf.cast(patches[:4], tf.float32)

  def on_epoch_end(self, epoch: int, logs: Logs) -> None:
    pairs = tf.concat([self._patches, self.model.reconstruct(self._patches)], 2)
    with self._writer.as_default(epoch):
      tf.summary.image("reconstruction", tf.saturate_cast(pairs, tf.uint8),
                       max_outputs=4)
    self._writer.flush()


class Progress(keras.callbacks.Callback):
  """A bar on a terminal, and a line for each epoch if `verbose`."""

  def __init__(self, total_steps: int, done: int, verbose: bool):
    super().__init__()
    self._bar = progress.bar(total_steps, "train", "step", done)
    self._verbose = verbose
    self._supports_tf_logs = True

  def on_train_batch_end(self, batch: int, logs: Logs) -> None:
    self._bar.update()

  def on_epoch_end(self, epoch: int, logs: Logs) -> None:
    figures = " ".join(f"{name} {value:.4f}" for name, value in logs.items())
    self._bar.set_postfix_str(f"loss {logs['loss']:.4f}")
    if self._verbose:
      with self._bar.external_write_mode():
        print(f"Epoch {epoch + 1}/{self.params['epochs']}: {figures}", flush=True)

  def on_train_end(self, logs: Logs) -> None:
    self._bar.close()
