"""The Python examples of each page run in turn, in an empty folder, and print what it shows."""

import re
from pathlib import Path

import pytest

import jopes

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Each program, with the block of text straight after it, which is its output."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


# The other libraries' warnings are not ours to mend.
@pytest.mark.filterwarnings(r"ignore:::(tenpy|quimb|qtealeaves|qiskit|cotengra).*")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, standard_promotion):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example, shown in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    assert namespace["jopes"] is jopes


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CHANGELOG.md"]:
        text = page.read_text(encoding="utf-8")
        for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", text):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            assert not anchor or anchor in anchors(path), (page.name, target, anchor)


def test_every_page_and_public_name_is_listed():
    readme, api = (ROOT / "README.md").read_text(), (ROOT / "docs/api.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in jopes.__all__ if not re.search(rf"`(jopes\.)?{name}\b", api)] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {jopes.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert (
        re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == jopes.__version__
    )
