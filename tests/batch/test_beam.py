import apache_beam as beam
import helpers
from apache_beam.testing import util
from job_helpers import outputs, report

import tfc_inference
from tfc_inference.format import container


def test_inputs_of_one_name_never_share_an_output(tmp_path):
  for folder, width in (("a", 20), ("b", 30)):
    helpers.save_photos(tmp_path / folder, 1, 20, width)
  a, b = (str(tmp_path / folder / "0.png") for folder in "ab")
  with beam.Pipeline("FnApiRunner") as pipeline:
    rows = (pipeline | beam.Create([a, b, (b, "given"), (a, "given")])
            | tfc_inference.CompressImages(tmp_path / "out", helpers.TINY, steps=0))
    util.assert_that(rows | beam.Map(lambda row: (row["input"], row["status"])),
                     util.equal_to([(a, "done"), (a, "done"), (b, "done"), (b, "failed")]))
  assert {path.relative_to(tmp_path / "out").as_posix(): container.peek(path.read_bytes()).width
          for path in tmp_path.rglob("*.tfci")} == {
              "a/0.png.tfci": 20, "b/0.png.tfci": 30, "given.tfci": 20}


def test_beam_writes_the_same_files_in_another_process(cli, tmp_path, monkeypatch):
  helpers.save_photos(tmp_path / "photos", 2)
  job = "--input_glob", "photos/*.png", "--steps", 0, "--output_dir"
  cli("compress", *job, "expected").succeeded()
  monkeypatch.setenv("PYTHONPATH", str(helpers.ROOT))
  cli("beam", *job, "out", "--pipeline_options=--runner=FnApiRunner "
      "--direct_running_mode=multi_processing").succeeded()
  assert outputs("out") == outputs("expected")
  assert len(outputs("out")) == len(report("out/report.csv")) == 2
