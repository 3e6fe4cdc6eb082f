import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from wemix import tables

AWKWARD = ["a_b & 5% #1 {x} $y$", r"\input{x}", "[T.b]", "*", "<b>x|y</b>", "σ² ≥ 0", "x^2 ~ z--w"]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "\r=1"])
def test_csv_defuses_formulas_in_cells_and_headers(label):
    written = tables.to_csv(pd.DataFrame({label: [label]}))
    assert list(csv.reader(io.StringIO(written, newline=""))) == [["'" + label]] * 2


def test_csv_keeps_numbers_exact_and_text_whole():
    frame = pd.DataFrame(
        {
            "text": ['a,"b"', "-1.5", "c\rd"],
            "value": [-1 / 3, np.nan, -np.inf],
            "id": [2**60 + 1, 2, 3],
        }
    )
    back = pd.read_csv(io.StringIO(tables.to_csv(frame)))
    pd.testing.assert_frame_equal(back, frame)


def test_html_shows_text_as_typed():
    table = ElementTree.fromstring(tables.to_html(pd.DataFrame({"<i>": AWKWARD})))
    assert [cell.text for cell in table.iter("th")] == ["<i>"]
    assert [cell.text for cell in table.iter("td")] == AWKWARD


def test_numbers_are_rounded_and_gaps_are_blank():
    frame = pd.DataFrame({"x": [-0.123456, 123456.7, 1.5e-12, np.nan, np.inf], "n": 1234567})
    assert tables.to_latex(frame).splitlines()[4:9] == [
        r"$-0.1235$ & $1234567$ \\",
        r"$123457$ & $1234567$ \\",
        r"$1.5 \times 10^{-12}$ & $1234567$ \\",
        r" & $1234567$ \\",
        r"$\infty$ & $1234567$ \\",
    ]


def test_only_a_rounded_number_keeps_its_last_zeros():
    table = ElementTree.fromstring(tables.to_html(pd.DataFrame({"x": [714.03, 714, 0.95, 8303.7]})))
    assert [cell.text for cell in table.iter("td")] == ["714.0", "714", "0.95", "8304"]


def test_latex_escapes_commands():
    assert r"\textbackslash{}input\{x\} \\" in tables.to_latex(pd.DataFrame({"a": AWKWARD}))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    table = tables.to_latex(pd.DataFrame({"a_b": [*AWKWARD, '"a" `b`'], "x": -1e-9}))
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + table + r"\end{document}", encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert run.returncode == 0, run.stdout
