"""Run the code of the README, of the manual and of every example."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HELPERS = ("real_data", "opt_trial", "designs")
EXAMPLES = sorted(p for p in (ROOT / "examples").rglob("*.py") if p.stem not in HELPERS)
# A block of code, and the block of output that may follow it directly.
BLOCK = re.compile(
    r"^```python\n(?!--8<--)(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def run(arguments, folder):
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def words(text):
    return " ".join(text.split())


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    (tmp_path / "page.py").write_text("\n".join(code for code, _ in blocks), "utf-8")
    printed = words(run(["page.py"], tmp_path))
    for _, shown in blocks:
        assert words(shown) in printed


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_saves_its_figures(script, tmp_path):
    source = script.read_text("utf-8")
    simulates = "parser(" in source or '"--trials"' in source
    printed = run([script, *(["--trials", 20] if simulates else [])], tmp_path)
    assert printed.strip()
    for name in re.findall(r'"(\w+\.png)"', source):
        assert (tmp_path / name).stat().st_size > 5000


@pytest.mark.slow
def test_the_first_example_prints_the_worked_values(tmp_path):
    rows = [
        line.split() for line in run([ROOT / "examples" / "birthweight.py"], tmp_path).splitlines()
    ]
    found = {row[0]: [float(value) for value in row[1:]] for row in rows[2:5]}
    assert found["global"][:4] == [0.561, 0.911, 0.911, 185]
    assert found["pointwise"][:4] == [0.561, 0.972, 0.438, 197]
    assert [row[4] for row in found.values()] == pytest.approx([-239.1, -127.9, -125.9], abs=1.5)


@pytest.mark.longest
@pytest.mark.slow
def test_table_1_matches_the_paper(tmp_path):
    """The file holds α and coverage from Table 1 of Wang, Zhang, Kang and Zhang."""
    run([ROOT / "examples" / "paper" / "table1.py", "--csv", "table.csv"], tmp_path)
    paper = pd.read_csv(ROOT / "tests" / "data" / "paper_table1.csv", index_col=[0, 1])
    ours = pd.read_csv(tmp_path / "table.csv", index_col=[0, 1])
    assert ours.index.equals(paper.index)
    # The paper's pw-obs rows do not follow from its formulas: see docs/validation.md.
    gap = (ours[paper.columns] - paper).abs().drop(index="ppdcpp-pw-obs", level="borrow")
    assert gap.filter(like="alpha").max(axis=None) <= 0.07
    assert gap.filter(like="coverage").max(axis=None) <= 0.06
