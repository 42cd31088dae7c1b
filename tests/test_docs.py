"""The manual's links and the code's citations lead somewhere, and the README lists every page."""

import re
from collections import Counter
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.support.commands import CHECKOUT

README = CHECKOUT / "README.md"
PAGES = [
    README,
    CHECKOUT / "CONTRIBUTING.md",
    CHECKOUT / "benchmarks/README.md",
    *sorted((CHECKOUT / "docs").glob("*.md")),
]
CITATION = re.compile(r"(?<![\w/])((?:docs|benchmarks)/[\w-]+\.md)(?:#([\w-]+))?")


def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def relative_links(page):
    """The file and the anchor of each link and image that stays within the checkout."""
    for block in parse(page):
        for token in block.children or ():
            if token.type in ("link_open", "image"):
                url = urlsplit(token.attrs.get("href") or token.attrs["src"])
                if not url.scheme:
                    target = (page.parent / unquote(url.path)).resolve() if url.path else page
                    yield target, unquote(url.fragment)


def anchors(page):
    """The anchors that GitHub gives to the page's headings."""
    tokens, seen = parse(page), Counter()
    for index, token in enumerate(tokens):
        if token.type == "heading_open":
            text = "".join(part.content for part in tokens[index + 1].children)
            anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def cited_pages(file):
    """The page and the anchor of each citation in a source file, such as docs/data.md#counts."""
    for name, anchor in CITATION.findall(file.read_text(encoding="utf-8")):
        yield CHECKOUT / name, anchor


def broken(links):
    return [
        f"{target.name}#{anchor}" if anchor else target.name
        for target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_every_relative_link_and_anchor_resolves(page):
    assert broken(relative_links(page)) == []


@pytest.mark.parametrize("folder", ["cluster_ds", "conf", "launch", "examples", "benchmarks"])
def test_every_page_that_the_code_cites_exists(folder):
    suffixes = {".py", ".sh", ".yaml", ".ipynb", ".html", ".jinja"}
    files = [path for path in (CHECKOUT / folder).rglob("*") if path.suffix in suffixes]

    assert files
    assert [(file.name, page) for file in files for page in broken(cited_pages(file))] == []


def test_the_readme_lists_every_page():
    _, manual = README.read_text(encoding="utf-8").split("\n## Manual\n")
    names = [page.relative_to(CHECKOUT) for page in PAGES if page != README]

    assert [str(name) for name in names if f"]({name})" not in manual] == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# `recipe=best`, it's new\n\n```\n# A comment\n```\n\n"
        "[a](#recipebest-its-new) [b](page.md#a-comment) ![c](gone.png) `[d](code.md)`\n"
    )

    assert broken(relative_links(page)) == ["page.md#a-comment", "gone.png"]


def test_a_citation_of_a_missing_page_or_heading_is_broken(tmp_path):
    source = tmp_path / "source.py"
    source.write_text(
        "# See docs/data.md#counts, docs/data.md#gone and docs/gone.md.\n"
        "# https://example.org/docs/theirs.md\n"
    )

    assert broken(cited_pages(source)) == ["data.md#gone", "gone.md"]
