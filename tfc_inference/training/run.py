"""One training run, from settings to a saved model."""

import contextlib
import math
import os
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfc_inference import errors
from tfc_inference import settings as settings_lib
from tfc_inference.models import base_trainable, folders, loading, table
from tfc_inference.system import files, signals, startup
from tfc_inference.tf_runtime import devices as devices_lib
from tfc_inference.tf_runtime import keras, tf
from tfc_inference.training import callbacks, patches, soap

# How many patches a model gets to fit its first weights to.
_SAMPLE_PATCHES = 400


def train(settings: settings_lib.Settings) -> None:
  """Trains a model, from its backup if there is one, and saves it at `settings.model_path`.

  What differs between models is in each one's `starting.py`: `warm_start`, `build`,
  `LEARNING_RATE`, `KERNEL_DECAY`, and `realign` if `warm_start` allows that setting.
  """
  if settings.realign and "TF_CONFIG" in os.environ:
    raise errors.Error("workers could each realign differently; run --realign on one "
                       "machine, and go on from its model")
  strategy = _strategy(settings.device)
  is_chief = strategy.extended.should_checkpoint if "TF_CONFIG" in os.environ else True
  device = devices_lib.choose(settings.device)[0]
  if settings.batchsize % strategy.num_replicas_in_sync:
    raise errors.Error(f"--batchsize must be a multiple of the "
                       f"{strategy.num_replicas_in_sync} devices")
  if is_chief:
    folders.check_can_save(settings.model_path)
    files.make_folder(settings.train_path)
  grow = not callbacks.backup_keeps_layers(settings.train_path)
  starting, source = _starting_point(settings, grow)
  data = (patches.FilePatches if settings.train_glob else patches.ClicPatches)(settings)
  with _numerics(settings, device) as policy:
    if settings.verbose:
      errors.log.info("running on %d %s in %s", strategy.num_replicas_in_sync,
                      "GPU" if device.is_gpu else "CPU", policy)
    with strategy.scope():
      keras.utils.set_random_seed(settings.seed)
      model = starting.build(settings, source, lambda: np.concatenate(
          list(data.validation().take(_SAMPLE_PATCHES // settings.batchsize + 1))), grow)
      # Our models have no code for AutoGraph to convert, and it makes tracing slow.
      model.train_step, model.test_step = map(tf.autograph.experimental.do_not_convert,
                                              (model.train_step, model.test_step))
      model.compile(optimizer=_optimizer(settings, policy, starting))
      model.optimizer.build(model.trainable_variables)
    backup = callbacks.Backup(model, settings, is_chief)
    done, steps = backup.restore(), settings.steps_per_epoch
    _check_workers_agree(strategy, done)
    if settings.realign and not done:
      starting.realign(model, data.training(0))
    validation, watchers = _validation(model, settings, data, is_chief)
    watchers += [backup, keras.callbacks.TensorBoard(settings.train_path, write_graph=False),
                 callbacks.Progress(settings.epochs * steps, done * steps, settings.verbose)]
    model.fit(_for_devices(model.as_coded(data.training(done * steps))).prefetch(8),
              epochs=settings.epochs, initial_epoch=done, steps_per_epoch=steps,
              validation_data=validation, callbacks=watchers, verbose=0)
  if is_chief:
    model.save(settings.model_path)
    backup.remove()
  _check_workers_agree(strategy, 0)  # Nobody leaves while the chief saves.


def _starting_point(settings: settings_lib.Settings, grow: bool) -> tuple[types.ModuleType, Any]:
  """The `starting.py` of the model to train, and the warm start, if any, for its `build`."""
  asked = "bits_back" if settings.bits_back else settings.architecture
  name, path = asked or settings_lib.DEFAULT_ARCHITECTURE, settings.warm_start
  source: Any = None
  if path == "bundled":
    path = folders.bundled(name)
  if path is not None and folders.weights_path(path):
    source = loading.load(path)
    if not asked and source.weights.config.architecture:
      name = source.weights.config.family
  elif path is not None:
    # Not `loading.load`: this model will code nothing, so it may run on the kernels of training.
    source = table.tfc_models.load(path)
  starting = table.module(name, "starting")
  return starting, starting.warm_start(settings, source, grow)


def _validation(model: base_trainable.TrainableModel, settings: settings_lib.Settings, data: Any,
                is_chief: bool) -> tuple[tf.data.Dataset | None, list[keras.callbacks.Callback]]:
  """The batches that `fit` validates on, if any, and the callbacks that judge each epoch."""
  if settings.validation_glob:
    whole = callbacks.WholeImages(model, patches.held_out(settings))
    return None, [whole, callbacks.DivergenceGuard(whole.measure()["val_loss"])]
  if not settings.max_validation_steps:
    return None, [callbacks.DivergenceGuard(math.inf)]
  batches = list(data.validation().take(settings.max_validation_steps))
  dataset = _for_devices(tf.data.Dataset.from_tensor_slices(batches))
  first_loss = model.evaluate(dataset, verbose=0, return_dict=True)["loss"]
  watchers = [callbacks.DivergenceGuard(first_loss or math.inf)]
  if is_chief:
    watchers.append(callbacks.Reconstructions(os.path.join(settings.train_path, "images"),
                                              batches[0]))
  return dataset, watchers


def _strategy(device: str | None = None) -> tf.distribute.Strategy:
  """The workers of `TF_CONFIG`, or else all local GPUs, or else all logical CPUs."""
  if "TF_CONFIG" in os.environ:
    return _join_workers()
  gpus = [each.device for each in devices_lib.choose(device) if each.is_gpu]
  devices = gpus or [d.name for d in tf.config.list_logical_devices("CPU")]
  if len(devices) > 1:
    return tf.distribute.MirroredStrategy(devices)
  return tf.distribute.get_strategy()


def _join_workers() -> tf.distribute.Strategy:
  try:
    with startup.without_stray_logs():
      return tf.distribute.MultiWorkerMirroredStrategy()
  except ValueError as error:
    raise errors.Error(f"TF_CONFIG is not valid ({errors.first_line(error)}); "
                       "correct it or unset it") from error
  except tf.errors.OpError as error:
    raise errors.Error(f"this worker cannot join the others ({errors.first_line(error)}); check "
                       "the addresses in TF_CONFIG, and that its port is free") from error
  finally:
    signals.reclaim()  # TensorFlow takes SIGTERM for a notice of preemption, and trains on.


def _check_workers_agree(strategy: tf.distribute.Strategy, epoch: int) -> None:
  total = strategy.reduce("SUM", strategy.run(lambda: tf.constant(float(epoch))), None)
  if total != epoch * strategy.num_replicas_in_sync:
    raise errors.Error("the workers found different backups; give them all one "
                       "shared --train_path")


def _for_devices(dataset: tf.data.Dataset) -> tf.data.Dataset:
  """Every worker makes the same batches, and keeps its own part of each."""
  sharding = tf.data.Options()
  sharding.experimental_distribute.auto_shard_policy = (
      tf.data.experimental.AutoShardPolicy.DATA)
  sharding.autotune.enabled = False
  return dataset.with_options(sharding)


@contextlib.contextmanager
def _numerics(settings: settings_lib.Settings, where: devices_lib.DeviceConfig) -> Iterator[str]:
  """Sets the precision policy and the check for NaN, and yields the policy."""
  policy = settings.precision_policy
  if policy is None:
    fast = settings.optimizer == "soap" and not where.is_gpu and where.dtype == "bfloat16"
    policy = "mixed_bfloat16" if fast else "float32"
  elif policy in ("float16", "bfloat16"):
    policy = f"mixed_{policy}"  # Weights in 16 bits would lose small updates.
  if policy == "mixed_bfloat16" and not (where.is_gpu or devices_lib.cpu_can_train_in_bfloat16()):
    errors.log.warning("training in float32, since this CPU has no bfloat16")
    policy = "float32"
  earlier = keras.mixed_precision.global_policy()
  keras.mixed_precision.set_global_policy(policy)
  if settings.check_numerics:
    tf.debugging.enable_check_numerics()
  try:
    yield policy
  except tf.errors.InvalidArgumentError as error:
    if "Detected Infinity or NaN" not in error.message:
      raise
    finding = " ".join(error.message[error.message.index("Detected Inf"):].split())
    raise errors.Error(f"--check_numerics stopped the run: {finding[:400]}") from error
  finally:
    tf.debugging.disable_check_numerics()
    keras.mixed_precision.set_global_policy(earlier)


def _optimizer(settings: settings_lib.Settings, policy: str,
               starting: types.ModuleType) -> keras.optimizers.Optimizer:
  if settings.optimizer == "adam":
    inner = keras.optimizers.Adam(settings.learning_rate or 1e-4)
  else:
    peak = settings.learning_rate or starting.LEARNING_RATE * (.3 if settings.warm_start else 1)
    steps = settings.epochs * settings.steps_per_epoch
    # The first steps are blind, and a trained model has something to lose.
    warm_up = 100 if settings.warm_start else min(100, steps / 10)
    schedule = soap.WarmUpAndDecay(peak, steps, warm_up, settings.final_learning_rate)
    inner = soap.Soap(schedule, starting.KERNEL_DECAY, global_clipnorm=1.)
  if policy == "mixed_float16":
    return keras.mixed_precision.LossScaleOptimizer(inner, initial_scale=2 ** 10)
  # At a scale of one, all that this wrapper does is skip non-finite steps.
  return keras.mixed_precision.LossScaleOptimizer(
      inner, initial_scale=1, dynamic_growth_steps=2 ** 30)
