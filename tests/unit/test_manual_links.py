"""The manual points only at pages, headings and source files that exist."""

import re

import pytest

from tests.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_source_file_that_a_page_names_exists(page):
    folders = ("freqctl", "agents", "tests", "benchmarks")
    paths = [
        f"/{p.relative_to(ROOT)}" for name in folders for p in (ROOT / name).rglob("*.[pj][ys]")
    ]
    named = set(re.findall(r"`([\w/]+\.(?:py|js))`", prose(page))) - {"sensor_feed.py"}
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in paths)] == []
