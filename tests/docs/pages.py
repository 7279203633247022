"""The manual as data. A new Markdown file in `docs/` or at the root is found by itself."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted(str(path.relative_to(ROOT)) for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
RUNNABLE = ("sh", "python")

_MARKER = re.compile(r"<!-- (not run|given): (\S.*?) -->\s*", re.DOTALL)


@dataclass(frozen=True)
class Block:
    place: str
    language: str  # Empty for an indented block, too.
    code: str
    not_run: str | None  # Why, from `<!-- not run: ... -->` before it.
    given: str | None  # Shell that makes what it takes for granted, from `<!-- given: ... -->` before it.


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


@cache
def _tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(text_of(page))


def _inline(page):
    return [child for token in _tokens(page) for child in token.children or []]


def blocks(page):
    found = []
    for before, token in pairwise([None, *_tokens(page)]):
        if token.type in ("fence", "code_block"):
            marker = before and before.type == "html_block" and _MARKER.fullmatch(before.content)
            said = dict([marker.groups()] if marker else [])
            place = f"{page}:{token.map[0] + 1}"
            found.append(Block(place, token.info.strip(), token.content, said.get("not run"), said.get("given")))
    return found


def examples(page):
    return [block for block in blocks(page) if block.language in RUNNABLE and not block.not_run]


def code_spans(page):
    return [token.content for token in _inline(page) if token.type == "code_inline"]


def links(page):
    tokens = [token for token in _inline(page) if token.type in ("link_open", "image")]
    return [token.attrGet("href") or token.attrGet("src") for token in tokens]


def anchors(page):
    """As GitHub makes them."""
    found = set()
    for opening, title in pairwise(_tokens(page)):
        if opening.type == "heading_open":
            slug = re.sub(r"[^\w -]", "", "".join(child.content for child in title.children).lower()).replace(" ", "-")
            found.add(next(each for each in [slug, *(f"{slug}-{n}" for n in range(1, 99))] if each not in found))
    return found
