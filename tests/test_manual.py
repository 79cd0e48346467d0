"""The manual's links lead somewhere, and its map of the code matches the folders."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "overlayd"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", prose(PAGES[0]))
    assert not {page.name for page in PAGES[1:]} - set(listed)


def test_the_architecture_names_every_folder():
    folders = {f"`{module.parent.relative_to(PACKAGE)}/`" for module in PACKAGE.glob("*/**/__init__.py")}
    assert not {folder for folder in folders if folder not in ARCHITECTURE}


def test_every_path_that_the_architecture_names_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", ARCHITECTURE)
    assert paths and not [path for path in paths if not (PACKAGE / path).exists() and not (ROOT / path).exists()]
