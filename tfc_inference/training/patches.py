"""Batches of random patches. A batch depends only on the seed and the step."""

from collections.abc import Callable
from concurrent import futures

import numpy as np

from tfc_inference import errors
from tfc_inference import settings as settings_lib
from tfc_inference.images import image_files
from tfc_inference.system import files, finding, machine
from tfc_inference.tf_runtime import tf

_TRAINING, _VALIDATION = range(2)
_VALIDATION_SIDE = 2048
_BAYER = (np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) + .5) / 16


class FilePatches:
  """Patches from the images of `train_glob`, decoded once if they fit in memory."""

  def __init__(self, settings: settings_lib.Settings):
    self._settings = settings
    self._cache: dict[str, np.ndarray] = {}
    self._unreadable: set[str] = set()
    pattern = str(settings.train_glob)
    paths = finding.glob(pattern)
    if settings.validation_glob:
      aside = set(map(files.identity, finding.glob(settings.validation_glob)))
      paths = [path for path in paths if files.identity(path) not in aside]
    with futures.ThreadPoolExecutor(max(settings.preprocess_threads, 1)) as pool:
      sizes = dict(zip(paths, pool.map(self._size, paths), strict=True))
      areas = {path: size[0] * size[1] for path, size in sizes.items()
               if min(size) >= settings.patchsize}
      if 3 * sum(areas.values()) <= machine.memory() // 4:
        self._cache = {path: image for path, image in zip(
            areas, pool.map(self._image, areas), strict=True) if image is not None}
    self._paths = [path for path in areas if path not in self._unreadable]
    small = len(paths) - len(self._paths) - len(self._unreadable)
    skipped = (f"skipped {len(self._unreadable)} unreadable and {small} smaller "
               f"than the patch, of {len(paths)} files")
    if not self._paths:
      raise errors.Error(f"{pattern}: {skipped}; give other images or lower "
                         "--patchsize")
    if len(self._paths) < len(paths):
      errors.log.warning("%s: %s", pattern, skipped)
    # A large image has more to teach, but its patches are alike.
    chances = np.sqrt([areas[path] for path in self._paths])
    self._chances = chances / chances.sum()

  def _size(self, path: str) -> tuple[int, int]:
    try:
      return image_files.read_size(path)
    except errors.Error:
      self._unreadable.add(path)
      return 0, 0

  def _image(self, path: str) -> np.ndarray | None:
    if path in self._cache:
      return self._cache[path]
    try:
      return image_files.read(path, warn=False).rgb
    except errors.Error as error:
      if path not in self._unreadable:
        self._unreadable.add(path)
        errors.log.warning("skipped %s", error)
      return None

  def _patch(self, split: int, number: int) -> np.ndarray:
    random = np.random.default_rng([self._settings.seed, split, number])
    first_choice = number % len(self._paths) if split == _VALIDATION else None
    while True:
      patch = _crop(self._choose(random, first_choice), self._settings, random, split == _TRAINING)
      if not (split == _TRAINING and self._settings.harden):
        return patch
      if _is_worth_a_step(patch, random):
        return _harden(patch, random)

  def _choose(self, random: np.random.Generator, first_choice: int | None) -> np.ndarray:
    image = None if first_choice is None else self._image(self._paths[first_choice])
    while image is None:
      if self._unreadable.issuperset(self._paths):
        raise errors.Error("no training image can be decoded")
      image = self._image(self._paths[random.choice(len(self._paths), p=self._chances)])
    return image

  def _dataset(self, numbers: tf.data.Dataset, split: int) -> tf.data.Dataset:
    threads = 1 if self._cache else max(self._settings.preprocess_threads, 1)
    return _batches(numbers, lambda number: self._patch(split, number), self._settings, threads)

  def training(self, first_step: int) -> tf.data.Dataset:
    """Endless batches, as a run that has done `first_step` steps goes on with them."""
    numbers = tf.data.Dataset.counter(first_step * self._settings.batchsize)
    return self._dataset(numbers, _TRAINING)

  def validation(self) -> tf.data.Dataset:
    """A patch from each image, in whole batches."""
    batch = self._settings.batchsize
    count = -(-len(self._paths) // batch) * batch
    numbers = np.random.default_rng(self._settings.seed).permutation(count)
    return self._dataset(tf.data.Dataset.from_tensor_slices(numbers), _VALIDATION)


class ClicPatches:
  """Patches from the CLIC data set of tensorflow-datasets."""

  def __init__(self, settings: settings_lib.Settings):
    try:
      import tensorflow_datasets as tfds
    except ImportError as error:
      raise errors.Error("give --train_glob, or install the 'clic' extra to train "
                         "on CLIC from tensorflow-datasets") from error
    self._settings = settings
    try:
      self._splits = tfds.load("clic", split=["train", "validation"])
    except Exception as error:  # Downloads fail with errors of many libraries.
      raise errors.Error(f"cannot get CLIC ({errors.first_line(error)}); check the "
                         "network or give --train_glob") from error

  def _dataset(self, examples: tf.data.Dataset, split: int,
               first: int) -> tf.data.Dataset:
    settings, size = self._settings, self._settings.patchsize

    def crop(number: int, image: np.ndarray) -> np.ndarray:
      random = np.random.default_rng([settings.seed, split, number])
      patch = _crop(image, settings, random, split == _TRAINING)
      is_hardened = split == _TRAINING and settings.harden
      return _harden(patch, random) if is_hardened else patch

    pixels = examples.map(lambda example: example["image"]).filter(
        lambda image: tf.reduce_all(tf.shape(image) >= [size, size, 3]))
    if split == _TRAINING:
      pixels = pixels.repeat()
    return _batches(pixels.enumerate(first), crop, settings)

  def training(self, first_step: int) -> tf.data.Dataset:
    first = first_step * self._settings.batchsize
    patches = self._dataset(self._splits[_TRAINING], _TRAINING, first)
    batch = self._settings.batchsize
    return patches.unbatch().shuffle(8 * batch, first).batch(batch, True)

  def validation(self) -> tf.data.Dataset:
    return self._dataset(self._splits[_VALIDATION], _VALIDATION, 0)


def _batches(items: tf.data.Dataset, patch: Callable[..., np.ndarray],
             settings: settings_lib.Settings, threads: int | None = None) -> tf.data.Dataset:
  """uint8 `[batchsize, patchsize, patchsize, 3]`, of the `patch` of each item."""
  shape = settings.patchsize, settings.patchsize, 3
  return items.map(lambda *item: tf.ensure_shape(tf.numpy_function(patch, item, tf.uint8), shape),
                   threads).batch(settings.batchsize, True)


def _crop(image: np.ndarray, settings: settings_lib.Settings,
          random: np.random.Generator, training: bool) -> np.ndarray:
  size = settings.patchsize
  top, left = (random.integers(side - size + 1) for side in image.shape[:2])
  patch = image[top:top + size, left:left + size]
  if training and settings.augment:
    patch = _augment(patch, random)
  return np.ascontiguousarray(patch)


def held_out(settings: settings_lib.Settings) -> list[np.ndarray]:
  """The images of `validation_glob`, cut to a side that fits in memory."""
  return [image_files.read(path, warn=False).rgb[:_VALIDATION_SIDE, :_VALIDATION_SIDE]
          for path in finding.glob(str(settings.validation_glob))]


def _augment(patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
  """Rotates and mirrors, and now and then shows colours that photos seldom have."""
  patch = np.rot90(patch, random.integers(4))[::random.choice([1, -1])]
  if random.random() < 1 / 16:
    patch = patch[..., random.permutation(3)]
  if random.random() < 1 / 16:
    stretched = (patch - patch.mean()) * random.uniform(1, 3) + patch.mean()
    patch = np.clip(np.rint(stretched), 0, 255).astype(np.uint8)
  return patch


def _is_worth_a_step(patch: np.ndarray, random: np.random.Generator) -> bool:
  """Rejects most blank patches, which fill a screenshot and teach little."""
  changing = np.mean(patch[::8, 1:] != patch[::8, :-1])
  return random.random() < .1 + 2 * changing


def _harden(patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
  """Now and then adds grain, or turns a part of the patch into a pattern of single pixels."""
  result = patch.astype(np.float32)
  channels = random.choice([1, 3])
  if random.random() < 1 / 12:
    result += random.normal(0, random.uniform(1, 6), (*patch.shape[:2], channels))
  if random.random() < 1 / 16:
    sides = random.integers(len(patch) // 6, len(patch) * 2 // 3 + 1, 2)
    top, left = random.integers(len(patch) - sides + 1)
    part = result[top:top + sides[0], left:left + sides[1]]
    part[:] = _pattern(part if channels == 3 else part.mean(-1, keepdims=True), random)
  return np.clip(np.rint(result), 0, 255).astype(np.uint8)


def _pattern(part: np.ndarray, random: np.random.Generator) -> np.ndarray:
  rows, columns, _ = np.indices(part.shape)
  match random.integers(4):
    case 0:
      return part + random.normal(0, random.uniform(10, 90), part.shape)
    case 1:
      return 255. * (part > 255 * random.random(part.shape))
    case 2:
      return 255. * (part > 255 * _BAYER[rows % 4, columns % 4])
    case _:
      side, period = random.integers(1, 4), random.integers(2, 5)
      stripes = (rows // side + random.integers(2) * (columns // side)) % period == 0
      inverted = stripes & (random.random(part.shape[-1]) < .8)
      return 255. * ((part > random.uniform(0, 255, part.shape[-1])) ^ inverted)
