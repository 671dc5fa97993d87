"""Runs the manual's code. The Python blocks of a page make one program."""

import re
import shutil

import pytest

from tests.helpers.launch import ROOT, run

PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
NUMBER = r"-?\d+\.?\d*(?:e-?\d+)?"


def blocks(page):
    """Each Python block, and any text block right after it, which is what it prints."""
    pattern = r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL)


def agree(printed, shown):
    """The same words, with numbers equal to their last digit; an error to a factor of 2."""
    if re.sub(NUMBER, "#", printed).split() != re.sub(NUMBER, "#", shown).split():
        return False
    pairs = zip(*(re.findall(NUMBER, text) for text in (printed, shown)), strict=True)
    return all(
        float(a) <= 2.01 * float(b) + 1e-5 and float(b) <= 2.01 * float(a) + 1e-5
        if "e" in b
        else abs(float(a) - float(b)) <= 1.01 * 10.0 ** -len(b.partition(".")[2])
        for a, b in pairs
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=[pytest.mark.validation] * (p.parent != ROOT))
        for p in PAGES
    ],
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    sources, shown = zip(*blocks(page), strict=True)
    mark = "from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 0: print('<end>')\n"
    printed = run(2, "-c", "".join(source + mark for source in sources), cwd=tmp_path)
    for output, expected in zip(printed.split("<end>\n"), shown, strict=False):
        assert not expected or agree(output, expected), output


def test_every_link_and_picture_is_there():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+\.\w+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
