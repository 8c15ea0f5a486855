import fuzzing
import helpers
import hypothesis
import pytest
from hypothesis import strategies as st

from tfc_inference import Error, decompress, read_side_info
from tfc_inference.format import container

PLAIN = (helpers.GOLDEN / "plain.tfci").read_bytes()
ALPHA = (helpers.GOLDEN / "alpha.tfci").read_bytes()


def test_every_cut_and_every_changed_byte_is_noticed(tiny):
  for place in range(len(ALPHA)):
    changed = ALPHA[:place] + bytes([ALPHA[place] ^ 1 << place % 8]) + ALPHA[place + 1:]
    for data in (ALPHA[:place], changed):
      with pytest.raises(Error):
        decompress(tiny, data)


def test_a_newer_format_asks_for_an_upgrade(tiny):
  data = container.write([[container.VERSION + 1, 0, 0, 0]], b"")
  with pytest.raises(Error, match="upgrade"):
    decompress(tiny, data)


def test_a_wrong_model_is_named(tiny, tiny_bits_back):
  with pytest.raises(Error, match=f"needs model {tiny.weights.fingerprint:08x}"):
    decompress(tiny_bits_back, PLAIN)


@pytest.mark.parametrize("field, value, cause", [
    (0, 9, "kind"), (0, 1, "header"), (2, 2 ** 40, "claims"), (3, 0, "claims"),
    (2, -5, "claims"), (2, 100_000, "range decoder"), (4, 2 ** 33, "header")])
def test_absurd_fields_with_a_right_checksum_are_refused(tiny, field, value, cause):
  with pytest.raises(Error, match=cause):
    decompress(tiny, fuzzing.resealed(PLAIN, field, value.to_bytes(8, "little", signed=True)))


def test_a_file_cannot_ask_for_endless_bbvi(tiny_bits_back):
  data = (helpers.GOLDEN / "bits-back.tfci").read_bytes()
  with pytest.raises(Error, match="BBVI"):
    read_side_info(tiny_bits_back, fuzzing.resealed(data, 8, bytes([0, 1, 0, 255])))


@hypothesis.settings(max_examples=100)
@hypothesis.given(st.binary(min_size=3, max_size=14))
def test_changed_files_decode_or_are_refused(choices):
  fuzzing.read_changed(choices)
