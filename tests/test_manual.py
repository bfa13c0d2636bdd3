"""Run the code of the README and the manual, and the examples that the site build leaves out."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bambi_ppdcpp as pp

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bambi_ppdcpp"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HELPERS = ("real_data", "opt_trial", "designs")
EXAMPLES = sorted(p for p in (ROOT / "examples").rglob("*.py") if p.stem not in HELPERS)
NAVIGATION = re.findall(r": (\S+\.(?:md|py))$", (ROOT / ".mkdocs.yml").read_text("utf-8"), re.M)
GALLERY = [ROOT / page for page in NAVIGATION if page.endswith(".py")]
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


def test_the_navigation_lists_each_page_once():
    pages = [page for page in NAVIGATION if page.endswith(".md")]
    assert sorted(pages) == sorted(path.name for path in (ROOT / "docs").glob("*.md"))


def test_the_gallery_lists_each_example_that_has_cells_once():
    with_cells = [script for script in EXAMPLES if script.read_text("utf-8").startswith("# %%")]
    links = re.findall(
        r"\]\(\.\./(examples/\w+\.py)\)", (ROOT / "docs/gallery.md").read_text("utf-8")
    )
    assert sorted(GALLERY) == sorted(ROOT / link for link in links) == with_cells


def test_the_api_page_lists_each_public_name_once():
    listed = re.findall(
        r"^::: bambi_ppdcpp\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    # A function that has its module's name needs the long path, or the whole module is shown.
    assert not [name for name in listed if (PACKAGE / f"{name.replace('.', '/')}.py").exists()]
    listed = [re.sub(r"\.(\w+)\.\1$", r".\1", name) for name in listed]
    modules = ("planning", "datasets")
    public = [name for name in pp.__all__ if name not in (*modules, "__version__")]
    public += [f"{module}.{name}" for module in modules for name in getattr(pp, module).__all__]
    assert sorted(listed) == sorted(public)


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
@pytest.mark.parametrize(
    "script", [p for p in EXAMPLES if p not in GALLERY], ids=lambda path: path.stem
)
def test_an_example_outside_the_gallery_runs_and_saves_its_figures(script, tmp_path):
    source = script.read_text("utf-8")
    simulates = "parser(" in source or '"--trials"' in source
    trials = 2 if script.stem == "worst_errors" else 20  # it has some 700 scenarios
    printed = run([script, *(["--trials", trials] if simulates else [])], tmp_path)
    assert printed.strip()
    for name in re.findall(r'"(\w+\.png)"', source):
        assert (tmp_path / name).stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:More rows are borrowed")
@pytest.mark.parametrize(
    ("borrow", "weights", "n_borrowed", "effect"),
    [
        ("none", [0, 0], 0, -239.1),
        ("ppdcpp", [0.911, 0.911], 185, -127.9),
        ("ppdcpp-pw", [0.972, 0.438], 197, -125.9),
    ],
)
def test_the_opt_trial_gives_the_worked_values(borrow, weights, n_borrowed, effect, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from opt_trial import FORMULA, clinic

    model = pp.PowerPriorModel(FORMULA, clinic("NY"), clinic("KY"), borrow, priors="reference")
    borrowed = pp.summarize(model).iloc[0]
    assert [round(borrowed[name], 3) for name in ("p_cm", "alpha", "alpha_min")] == [
        0.561,
        *weights,
    ]
    assert round(borrowed["n_borrowed"]) == n_borrowed
    idata = model.fit(inference_method="exact", draws=25_000, random_seed=1)
    assert float(idata["posterior"]["Group"].mean()) == pytest.approx(effect, abs=1.5)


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
