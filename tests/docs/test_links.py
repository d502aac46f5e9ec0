"""The links in the manual, and the source files that it names, exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = ("models", "streaming", "service", "tests", "benchmarks", "examples")
FILES = [f"/{path.relative_to(ROOT)}" for name in FOLDERS for path in (ROOT / name).rglob("*")] + ["/run.py"]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_to_a_page_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@each_page
def test_every_source_file_that_is_named_exists(page):
    prose = re.sub(r"```diff.*?```", "", page.read_text(), flags=re.DOTALL)
    named = re.findall(r"\w[\w/]+\.py\b|(?<![\w/])tests/[\w/]*\w(?![\w/.-])", prose)
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in FILES)] == []
