"""The checkpoint that lets a killed run go on where it was."""

import dataclasses
import json
import os
from typing import Any

from tfc_inference import errors
from tfc_inference import settings as settings_lib
from tfc_inference.models import base_trainable
from tfc_inference.system import files
from tfc_inference.tf_runtime import keras, tf

_SETTINGS = "settings.json"
# What a backup that does not name these settings was made with.
_BEFORE_THE_FLAG = {"keep_layers": True}


def as_begun(settings: settings_lib.Settings) -> settings_lib.Settings:
  """A run that an earlier release began goes on with the layers that it had."""
  folder = os.path.join(settings.train_path, "backup")
  if not files.exists(os.path.join(folder, "checkpoint")):
    return settings
  try:
    earlier = json.loads(files.read(os.path.join(folder, _SETTINGS)))
  except (errors.Error, json.JSONDecodeError):  # `restore` reports it.
    return settings
  unnamed: dict[str, Any] = {name: value for name, value in _BEFORE_THE_FLAG.items()
                             if name not in earlier}
  return dataclasses.replace(settings, **unnamed)


class Backup(keras.callbacks.Callback):
  """Saves weights and optimizer after each epoch, in `train_path/backup`."""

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
        files.write(self._settings_path, json.dumps(self._settings).encode())
      return 0
    remedy = "delete it or choose another --train_path"
    try:
      earlier = _BEFORE_THE_FLAG | json.loads(files.read(self._settings_path))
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
