"""BD-rates, the doubts about them, and curves in other programs' files."""

import json
import math

import numpy as np
import pytest

from tfc_inference import errors
from tfc_inference.evaluation import curves, exchange, plots, scores

POINTS = [{"bpp": .25, "psnr": 30., "msssim": .9}, {"bpp": .5, "psnr": 33., "msssim": .99}]


def line(*decibels):
  return curves.Curve.through((2 ** (each / 3 - 12), each) for each in decibels)


@pytest.mark.parametrize("codec, saving", [("sga", 15), ("sga-bb", 17)])
def test_bd_rate_gives_the_papers_figures(codec, saving):
  published = curves.published()
  assert curves.bd_rate(published["published yang2020-base"],
                        published[f"published yang2020-{codec}"]) == pytest.approx(-saving, abs=1)


@pytest.mark.parametrize("other, text, has_row", [
    (line(31, 33, 35, 37), "", True),
    (line(10, 20, 30, 40, 50, 60), "", True),
    (line(31, 33, 35), "b has only 3 points", True),
    (line(35, 37, 39, 41), "a and b share only 1 dB of PSNR", True),
    (line(32, 32.1, 32.2, 32.3), "a and b share only 0.3 dB", True),
    (line(40, 42, 44, 46), "share no range", False),
    (line(33, 33, math.inf), "b has no BD-rate", False)])
def test_a_doubtful_bd_rate_says_why(other, text, has_row):
  anchor = {"a": line(30, 32, 34, 36)}
  doubts = curves.doubts(anchor | {"b": other}, scores.PSNR)
  assert [text in doubt for doubt in doubts] == [True] * bool(text)
  rows = curves.bd_table({"b": other}, anchor, scores.PSNR)
  assert [(row["bd_rate_percent"], row["warning"]) for row in rows] == (
      [(0, "".join(doubts))] * has_row)


@pytest.mark.parametrize("text", [
    '{"name": "x", "results": {"bpp": [0.25, 0.5], "psnr": [30, 33], "ms-ssim": [0.9, 0.99]}}',
    '{"bpp": [0.25, 0.5], "psnr-rgb": [30, 33], "ms-ssim-rgb": [0.9, 0.99], "psnr-y": [1, 2]}',
    "\ufeffBPP; PSNR; MS-SSIM\r\n0.25; 30; 0.9\r\n\r\n0.5; 33; 0.99\r\n",
    "codec;bpp;psnr;msssim\r\nx ;0,25;30;0,9\r\nx;0,5;33,0;0,99\r\n;;;\r\n;;;\r\n",
    'sep=,\n,,,,\n,bpp,psnr,msssim,\n,"0,25",30,"0,9",\n"# A, note",,,,\n,"0,5",33,"0,99",\n',
    "codec\tbpp\tpsnr\tmsssim\nx\xa0\t2,5E-01\t30\t0,9\n\t\t\t\nx\t0,5\t33\t0,99\n",
    "codec,bpp,psnr,msssim\nx,0.25,30,0.9\nx,0.5,33,0.99\n",
    "image,method,quality,bpp,psnr,msssim\na,x,1,0.125,29,0.9\na,x,2,0.5,33,0.99\n"
    "b,x,1,0.375,31,0.9\nb,x,2,0.5,33,0.99\n"])
def test_each_form_gives_the_same_curve(tmp_path, text):
  (tmp_path / "x.any").write_bytes(text.encode())
  found = exchange.read(str(tmp_path / "x.any"))
  assert found == {"x": POINTS}
  np.testing.assert_allclose(curves.of(found, scores.MSSSIM)["x"].score, [10, 20])


def test_curves_are_kept_apart(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  (tmp_path / "a.csv").write_text("dataset,codec,bpp,psnr\nkodak,x,1,30\nclic,x,1,35\n")
  (tmp_path / "jpeg.txt").write_text("# As in TFC's results.\n0.25, 0.9\n")
  (tmp_path / "b.csv").write_text("0,25;29,5;\n")
  assert exchange.read_all(["a.csv", "b.csv", "jpeg.txt"], taken=["jpeg"]) == {
      "b": [{"bpp": .25, "psnr": 29.5}],
      "x on kodak": [{"bpp": 1, "psnr": 30}], "x on clic": [{"bpp": 1, "psnr": 35}],
      "jpeg (jpeg.txt)": [{"bpp": .25, "msssim": .9}]}


@pytest.mark.parametrize("data, text", [
    (b"", "no points"), (b"bpp,psnr\n", "no points"), (b"\x89PNG\r\n", "cannot read"),
    (b'{"results": {"bpp": [1', "cannot read"), (b"[1, 2]", "no object"),
    (b'{"bpp": [1, 2], "psnr": [30]}', "differ in length"), (b'{"bpp": [1]}', "no score"),
    (b'{"bpp": [[1]], "psnr": [30]}', "not a number"), (b"rate,psnr\n1,30", "no bpp"),
    (b"bpp,psnr\n1,30\n2", "2 cells"), (b"bpp,psnr\n1,high", "not a number"),
    (b"bpp,psnr\n0,30", "no rate"), (b"bpp,psnr\nnan,30", "no rate"),
    (b"bpp,psnr\n1,1e308", "no PSNR"), (b"bpp,psnr\n1,inf\n1,-inf", "no PSNR"),
    (b"bpp,psnr\n0,25,29,5", "marks decimals"), (b"bpp;psnr\n1.000,5;30", "not a number"),
    (b"codec;bpp;psnr\nx;1;30\n;2;35", "names no curve"), (b"codec,bpp,psnr\n\xe9,1,30", "UTF-8"),
    (b"bpp;psnr;bpp;psnr\n1;30;2;31", "two columns bpp"),
    (b"bpp,ms-ssim\n1,14.2", "not decibels")])
def test_a_wrong_file_gets_one_line(tmp_path, data, text):
  (tmp_path / "x").write_bytes(data)
  with pytest.raises(errors.Error, match=f"^{tmp_path}.x: [^\n]*{text}[^\n]*$"):
    exchange.read(str(tmp_path / "x"))


def test_the_json_is_strict_and_has_compressais_keys():
  points = [point | {"encode_seconds": 1.} for point in (
      *POINTS[::-1], {"bpp": 9., "psnr": math.inf, "msssim": 1.})]
  content = json.loads(exchange.to_json("x", "", points), parse_constant=pytest.fail)
  assert content["results"] == {
      "bpp": [.25, .5], "psnr-rgb": [30, 33], "psnr": [30, 33], "ms-ssim-rgb": [.9, .99],
      "ms-ssim": [.9, .99], "encoding_time": [1, 1]}
  assert b"ssim" not in exchange.to_json("x", "", [points[0] | {"msssim": math.nan}])


def test_a_curves_name_stays_text(monkeypatch):
  sheets, draw = [], plots.png
  monkeypatch.setattr(plots, "png", lambda sheet: sheets.append(sheet) or draw(sheet))
  plots.savings({name: line(30, 33) for name in ("_a", r"$\nope$", "写真")}, "_a", scores.PSNR)
  assert len(sheets[0].axes[0].get_legend().get_texts()) == 3
