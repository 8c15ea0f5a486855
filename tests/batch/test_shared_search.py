"""Workers that send their searches to another process's device."""

import pickle
from multiprocessing import connection

import helpers
import pytest
import tensorflow as tf

from tfc_inference import options
from tfc_inference.batch import shared_search
from tfc_inference.encoder import encode
from tfc_inference.images import pictures
from tfc_inference.search import tiled
from tfc_inference.tf_runtime import devices

BATCH = [pictures.Picture(helpers.photo(seed=seed)) for seed in range(2)]


def beside(encoder, client):
  client = pickle.loads(pickle.dumps(client))
  return encode.Encoder(encoder.model, encoder.options, client.device_config, refine=client.refine)


@pytest.mark.parametrize("chosen", [{}, {"target_bpp": 3.}, {"metric": "perceptual"}])
def test_a_worker_gets_the_files_of_its_own_search(tiny_grown, chosen):
  encoder = encode.Encoder(tiny_grown, options.Options(steps=3, **chosen), devices.DeviceConfig())
  with shared_search.serving([encoder]) as client:
    assert beside(encoder, client).encode(BATCH) == encoder.encode(BATCH)


def test_a_device_out_of_memory_makes_the_worker_ask_for_smaller_tiles(tiny_grown, monkeypatch):
  sides, refine = [], tiled.refine

  def short_of_memory(model, config, device, *others):
    sides.append(device.tile_side)
    if device.tile_side > 300:
      raise tf.errors.ResourceExhaustedError(None, None, "OOM")
    return refine(model, config, device, *others)

  monkeypatch.setattr(tiled, "refine", short_of_memory)
  encoder = encode.Encoder(tiny_grown, options.Options(steps=3),
                           devices.DeviceConfig(tile_side=1024))
  with shared_search.serving([encoder]) as client:
    assert beside(encoder, client).encode(BATCH[:1])
  assert sides == [1024, 512, 256]


def test_neither_a_wrong_key_nor_a_lost_worker_stops_the_others(tiny_grown):
  encoder = encode.Encoder(tiny_grown, options.Options(steps=1), devices.DeviceConfig())
  with shared_search.serving([encoder]) as client:
    with pytest.raises(connection.AuthenticationError):
      connection.Client(client.address, authkey=b"another job's")
    connection.Client(client.address, authkey=client.key).close()
    assert beside(encoder, client).encode(BATCH) == encoder.encode(BATCH)
  with pytest.raises(OSError):
    connection.Client(client.address, authkey=client.key)
