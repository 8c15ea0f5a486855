"""The C decoder beside NumPy's. CI also runs this under sanitizers, without conftest.py."""

import dataclasses
import functools
import os
import signal
import threading
import time
from concurrent import futures
from unittest import mock

import fuzzing
import helpers
import numpy as np
import pyramid_files
import pytest
from pyramid_files import PINNED, made_up, reference

from tfc_inference import Error, native
from tfc_inference.models import table
from tfc_inference.models.pyramid import decoder, native_decoder, transforms
from tfc_inference.networks import arithmetic
from tfc_inference.system import machine

pytestmark = helpers.needs_compiler
INSTRUCTION_SETS = native.extension.instruction_sets() if native.extension else ()
FUZZING_ROUNDS = int(os.environ.get("FUZZING_ROUNDS", 40))


@pytest.fixture(params=INSTRUCTION_SETS)
def each_instruction_set(request, monkeypatch):
  monkeypatch.setattr(native, "instruction_set", INSTRUCTION_SETS.index(request.param))


@functools.cache
def compiled(name):
  return native_decoder.NativeDecoder(reference(name).weights)


def symbols(model, file):
  return model.decode_latents(file.strings, file.size, file.rate_index)


def pixels(model, file):
  return model.read(bytes(file))[0]


def assert_alike(ours, theirs):
  """Only a value next to a tie may round the other way."""
  assert helpers.distance(ours, theirs) <= 1
  assert np.count_nonzero(ours != theirs) <= 2 + ours.size // 1000


def test_a_receiver_gets_it():
  assert isinstance(table.decoder(reference("pyramid-2").weights), native_decoder.NativeDecoder)


@pytest.mark.parametrize("name", pyramid_files.WITH_LATENTS)
def test_pinned_files_give_numpys_symbols_and_pixels(each_instruction_set, name):
  file = reference(name).open(PINNED[name])
  np.testing.assert_array_equal(symbols(compiled(name), file), symbols(reference(name), file))
  assert_alike(pixels(compiled(name), file), pixels(reference(name), file))


@functools.cache
def case(name, size, **options):
  y, file = made_up(reference(name), size, **options)
  return y, file, pixels(reference(name), file)


@pytest.mark.parametrize("name, size, options", [
    ("pyramid", (1, 1), {}), ("adapted", (1, 1), {"adapts": True}),
    ("pyramid", (49, 81), {"has_details": True, "rate_index": 0}),
    ("adapted", (17, 1100), {"adapts": True}), ("adapted", (2100, 3), {"adapts": True}),
    ("adapted", (50, 1030), {}), ("pyramid-1", (70, 50), {"rate_index": 2048}),
    ("pyramid-2", (65, 113), {"has_details": True, "adapts": True, "rate_index": 1111})], ids=str)
def test_any_size_rate_and_tiling(each_instruction_set, name, size, options):
  y, file, expected = case(name, size, **options)
  np.testing.assert_array_equal(symbols(compiled(name), file), y)
  assert_alike(pixels(compiled(name), file), expected)


@pytest.mark.parametrize("name", ["pyramid", "pyramid-2"])
def test_the_largest_symbols_come_back(each_instruction_set, name):
  y, file = made_up(reference(name), (48, 64), has_details=True, largest=2 ** 14)
  np.testing.assert_array_equal(symbols(compiled(name), file), y)
  assert pixels(compiled(name), file).shape == (48, 64, 3)


def of_width(width):
  """A NumPy decoder whose hidden layers are all so wide, with the weights of "adapted" reused."""
  source, usual = reference("adapted").weights, reference("adapted").architecture
  own = dataclasses.replace(
      usual, context_width=width, filter_width=width, stretch_width=width,
      groups=tuple(dataclasses.replace(group, summary=width) for group in usual.groups),
      levels=tuple(dataclasses.replace(level, width=level.width and width,
                                       bottleneck=level.bottleneck and width)
                   for level in usual.levels))
  with mock.patch.object(arithmetic, "Conv", wraps=arithmetic.Conv) as made:
    _ = own.transforms, own.context, own.post_filter, own.step_modulations
  arrays = dict(source.arrays)
  for layer in (arithmetic.Conv(*call.args, **call.kwargs) for call in made.call_args_list):
    kernel = np.resize(before := arrays[f"{layer.name}/kernel"], layer.shape)
    arrays[f"{layer.name}/kernel"] = (kernel * min(before.shape[2] / layer.inputs, 1)).astype(
        kernel.dtype)
    if layer.has_bias:
      arrays[f"{layer.name}/bias"] = np.resize(arrays[f"{layer.name}/bias"], (9, layer.outputs))
  config = dataclasses.replace(source.config, architecture=own.to_dict())
  return decoder.Decoder(dataclasses.replace(source, config=config, arrays=arrays))


@pytest.mark.parametrize("width", [1, 7, 37])
def test_widths_that_fill_no_vector(monkeypatch, width):
  """A user may train any."""
  theirs = of_width(width)
  ours = native_decoder.NativeDecoder(theirs.weights)
  y, file = made_up(theirs, (50, 210), has_details=True, adapts=True)
  expected = pixels(theirs, file)
  assert expected.std() > 5
  for index in range(len(INSTRUCTION_SETS)):
    monkeypatch.setattr(native, "instruction_set", index)
    np.testing.assert_array_equal(symbols(ours, file), y)
    assert_alike(pixels(ours, file), expected)


def test_blocks_are_numpys_and_draw_as_their_symbols_do():
  y, file, expected = case("adapted", (17, 1100), adapts=True)
  ours, theirs = (each("adapted").blocks(y, file.size, 700) for each in (compiled, reference))
  np.testing.assert_allclose(ours, theirs, atol=.01)
  for each in (compiled, reference):
    assert_alike(each("adapted").draw(ours, file.size, 700, file.strings[0][1:], True), expected)
  with pytest.raises(ValueError, match="not the latents"):
    compiled("adapted").draw(y, (17, 1200), 700, b"")


@pytest.mark.parametrize("size, shift", [((1, 1), 7), ((33, 257), 4), ((64, 512), 5),
                                         ((129, 47), 6), ((300, 641), 7)])
def test_grain_is_numpys_exactly(size, shift):
  grain = pyramid_files.random_grain(*size, shift)
  ours, theirs = np.random.default_rng(0).integers(256, size=(1, *size, 3), dtype="u1").repeat(2, 0)
  compiled("grain").add_grain(grain, ours)
  reference("grain").add_grain(grain, theirs)
  np.testing.assert_array_equal(ours, theirs)
  with pytest.raises(ValueError, match="not the levels"):
    compiled("grain").add_grain(grain, np.zeros((size[0] + 128, size[1], 3), np.uint8))


def test_threads_change_no_pixel(monkeypatch):
  y, file, expected = case("adapted", (700, 500), adapts=True)
  results = []
  for count in (1, 2, 5):
    monkeypatch.setattr(machine, "share_of_cores", lambda count=count: count)
    np.testing.assert_array_equal(symbols(compiled("adapted"), file), y)
    results.append(pixels(compiled("adapted"), file))
  assert_alike(results[0], expected)
  assert all(np.array_equal(each, results[0]) for each in results)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_share_a_decoder_and_a_fork_beside_them_decodes(monkeypatch):
  monkeypatch.setattr(machine, "share_of_cores", lambda: 2)
  _, file, _ = case("adapted", (700, 500), adapts=True)
  expected = pixels(compiled("adapted"), file)

  def is_right(_):
    return np.array_equal(pixels(compiled("adapted"), file), expected)

  with futures.ThreadPoolExecutor(2) as pool:
    results = pool.map(is_right, range(4))
    if not (child := os.fork()):
      signal.alarm(60)
      os._exit(not is_right(None))
    assert all(results) and os.waitpid(child, 0)[1] == 0


def test_other_threads_run_meanwhile_and_ctrl_c_gets_through(monkeypatch):
  """The whole image would take far longer, and the timer can fire only without the GIL."""
  monkeypatch.setattr(machine, "share_of_cores", lambda: 1)
  model, size = compiled("adapted"), (16000, 16000)
  y, started = np.zeros((1, 1000, 1000, 48), np.int32), time.process_time()
  earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
  assert len(model.program)
  threading.Timer(.05, signal.raise_signal, [signal.SIGINT]).start()
  with pytest.raises(KeyboardInterrupt):
    model.draw(y, size, 0, b"")
  signal.signal(signal.SIGINT, earlier)
  assert time.process_time() - started < 4


def outcome(model, data):
  try:
    return model.read(data)[0]
  except Error:
    return None


@pytest.mark.parametrize("name", ["pyramid", "pyramid-details", "adapted", "grain"])
def test_it_takes_the_changed_files_that_numpy_takes(name):
  random, taken = np.random.default_rng(0), 0
  for _ in range(FUZZING_ROUNDS):
    # The height, the width, the rate index, or one of the two strings.
    part = int(random.choice([2, 3, 4, 6, 6, 7, 7]))
    edits = (random.bytes(4 * random.integers(1, 3)) if part > 4
             else int(random.integers(-1, 2100 if part == 4 else 170)).to_bytes(8, "little",
                                                                                signed=True))
    data = fuzzing.resealed(PINNED[name], part, edits)
    ours, theirs = outcome(compiled(name), data), outcome(reference(name), data)
    assert (ours is None) == (theirs is None), (part, edits)
    if ours is not None:
      assert helpers.distance(ours, theirs) <= 1
      taken += 1
  assert 0 < taken < FUZZING_ROUNDS


def test_both_take_only_one_ending_of_a_string():
  _, file, _ = case("pyramid", (1, 1))
  head, string = file.strings
  endings = [string[:-1], *(string + bytes(count) for count in range(6)),
             *(string[:-1] + bytes([(string[-1] + change) % 256]) for change in (-1, 1))]
  files = [bytes(dataclasses.replace(file, strings=[head, ending])) for ending in endings]
  ours, theirs = ([outcome(each("pyramid"), data) is None for data in files]
                  for each in (compiled, reference))
  assert ours == theirs and len(set(ours)) == 2


@pytest.mark.parametrize("name, change", [
    ("y_tables/cdf", lambda a: a[:-1]), ("y_tables/cdf", lambda a: np.minimum(a, 65535)),
    ("y_tables/cdf", lambda a: np.where(a == 1, 70000, a)), ("y_tables/sizes", lambda a: -a),
    ("y_tables/lowest", lambda a: a + 2 ** 30), ("y_counts", lambda a: a * 2),
    ("y_counts", lambda a: a[:40]), ("y_counts", lambda a: a - 1), ("unit", lambda a: a[:3]),
    ("context/0/out/kernel", lambda a: a[..., 1:]), ("context/3/log_scale", lambda a: a[:, 1:]),
    ("context/1/summary/kernel", lambda a: a[:, :, 1:]), ("basis/0", lambda a: a[:16]),
    ("filter/second/kernel", lambda a: a[:2, :2]), ("steps", lambda a: a[:, :5])])
def test_weights_that_would_lead_it_astray_are_refused(name, change):
  source = reference("adapted").weights
  source = dataclasses.replace(source, arrays={**source.arrays, name: change(source.arrays[name])})
  with pytest.raises(Error, match="damaged"):
    symbols(native_decoder.NativeDecoder(source), reference("adapted").open(PINNED["adapted"]))


def test_it_follows_a_change_in_the_python_networks(monkeypatch):
  source, file = reference("adapted").weights, reference("adapted").open(PINNED["adapted"])
  before = pixels(compiled("adapted"), file)
  monkeypatch.setattr(transforms, "gated", lambda ops, gate, hidden: ops.backend.relu(hidden) * 3)
  ours = pixels(native_decoder.NativeDecoder(source), file)
  assert_alike(ours, pixels(decoder.Decoder(source), file))
  assert helpers.distance(ours, before) > 3
