"""Every snippet of the manual and every example runs."""

import re
import shlex
import subprocess

import numpy as np
import pytest
import ranks

import bspdefd as bs

PAGES = [ranks.ROOT / "README.md", *sorted((ranks.ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "demo": (2, [], "ok, order 2"),
    "cavity": (2, [4, 5], "Wrote"),
    "hurst_paths": (1, [], ""),
    "allen_cahn": (1, [4], "energy falls"),
    "design_a_scheme": (1, [48], "ok, order 1"),
    "control_adjoint": (1, [], "optimal cost"),
    "heston": (1, [], "Exercise now if S is at most 8."),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path):
    text, script, commands = page.read_text(), [], []
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block)
        elif language == "python":
            script.append(block)
        elif language == "console":
            commands += re.findall(r"^\$ (?:mpiexec -n (\d+) )?bspdefd (.*)", block, re.MULTILINE)
        elif language == "sh":
            subprocess.run(["bash", "-n"], input=block, text=True, check=True)
    if script:
        printed = ranks.run(1, "-c", "\n".join(script), cwd=tmp_path).stdout
        for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
            assert all(part in printed for part in shown.split("  ...\n"))
    for count, words in commands:
        ranks.run(int(count or 1), "-m", "bspdefd", *shlex.split(words), cwd=tmp_path)


def test_the_reference_names_all_that_is_public():
    text = (ranks.ROOT / "docs" / "reference.md").read_text()
    assert [
        name for name in bs.__all__ if f"`{name}" not in text or not getattr(bs, name).__doc__
    ] == []


@pytest.mark.parametrize(
    "example", sorted((ranks.ROOT / "examples").glob("*.py")), ids=lambda p: p.stem
)
def test_examples(example, tmp_path):
    count, arguments, expected = EXAMPLES[example.stem]
    printed = ranks.run(count, example, *arguments, cwd=tmp_path).stdout
    assert expected in printed
    if example.stem == "control_adjoint":
        ours, closed_form = map(float, re.findall(r"\d\.\d{6}\b", printed.splitlines()[-1]))
        assert ours == pytest.approx(closed_form, rel=1e-4)
    elif example.stem == "design_a_scheme":
        pairs = np.array(re.findall(r"(\S+) sampled, (\S+) exact", printed), dtype=float)
        assert printed.count(": 216 operator products") == 2 and pairs[2, 1] <= 0.85
        assert pairs[:2, 0] == pytest.approx(pairs[:2, 1], rel=0.08)
    elif example.stem == "heston":
        european, fourier, american = np.loadtxt(printed.splitlines()[1:6])[:, 1:].T
        assert european == pytest.approx(fourier, abs=2e-4) and (american > european).all()
    elif example.stem == "demo":
        ours, published = np.array(re.findall(r"(\S+E-\d+) \((\S+)\)", printed), dtype=float).T
        assert len(ours) == 16 and ours == pytest.approx(published, rel=1e-3)
    else:
        assert list(tmp_path.glob("output/**/*.png"))
