"""The README and the manual are true."""

import inspect
import re

import dolfinx.fem.petsc
import pytest

import basix_quad_elements as bqe
from processes import ROOT, python

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("page", [name for name in PAGES if "```python" in TEXT[name]])
def test_the_code_on_a_page_runs_on_two_ranks(page, tmp_path):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", TEXT[page], re.S)), "utf-8")
    assert "Warning" not in python(script, ranks=2, cwd=tmp_path)


def test_links_lead_somewhere():
    for name, text in TEXT.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (PAGES[name].parent / target).exists(), (name, target)


def test_the_readme_and_the_index_list_every_page():
    for path in (ROOT / "docs").rglob("*.md"):
        page = path.relative_to(ROOT / "docs")
        assert PAGES[path.name] == path, "two pages have one name"
        assert f"(docs/{page})" in TEXT["README.md"]
        assert path.name == "index.md" or f"({page})" in TEXT["index.md"]


def test_the_pages_that_the_code_names_exist():
    folders = ["basix_quad_elements", "benchmarks", "demos", "tests"]
    code = "".join(p.read_text("utf-8") for f in folders for p in (ROOT / f).rglob("*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", code))
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_reference_lists_exactly_the_public_names_and_their_arguments():
    listed = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", TEXT["api.md"], re.M))
    assert sorted(listed) == sorted(bqe.__all__)
    for name, arguments in listed.items():
        parameters = list(inspect.signature(getattr(bqe, name)).parameters)
        assert arguments.replace("*, ", "").replace("*", "").split(", ") == parameters


@pytest.mark.parametrize("module", [dolfinx.fem, dolfinx.fem.petsc, dolfinx.io])
def test_the_compatibility_table_covers_every_public_call(module):
    section = TEXT["compatibility.md"].split(f"## {module.__name__}\n")[1].split("\n## ")[0]
    assert [name for name in module.__all__ if f"`{name}`" not in section] == []


def test_every_test_that_the_manual_names_exists():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", "".join(TEXT.values())))
    assert len(named) > 20
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_the_scripts_that_the_manual_names_exist():
    named = set(re.findall(r"`((?:benchmarks|demos|tests)/[\w/.-]+)", "".join(TEXT.values())))
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {bqe.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
