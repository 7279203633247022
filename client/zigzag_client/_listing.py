"""A listing, page by page."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from zigzag_client.models import ObjectInfo, ObjectPage, VersionInfo, VersionPage


@dataclass(frozen=True)
class Prefix:
    """Stands, in a listing with a delimiter, for all the keys that begin with `key`."""

    key: str


class Pager:
    def __init__(self, page_after: Callable[[str | None], Awaitable[ObjectPage]], after: str | None) -> None:
        self._page_after, self._after = page_after, after
        self.has_more = True

    async def next_page(self) -> list[ObjectInfo | Prefix]:
        page = await self._page_after(self._after)
        self._after, self.has_more = page.next, page.next is not None
        entries: list[ObjectInfo | Prefix] = [*page.objects, *map(Prefix, page.prefixes)]
        # Python orders text by code point, which is also the order of its UTF-8 bytes.
        return sorted(entries, key=lambda entry: entry.key)


class VersionPager:
    def __init__(self, page_after: Callable[[str | None, str | None], Awaitable[VersionPage]]) -> None:
        self._page_after = page_after
        self._after: tuple[str | None, str | None] = None, None
        self.has_more = True

    async def next_page(self) -> list[VersionInfo]:
        page = await self._page_after(*self._after)
        self._after, self.has_more = (page.next, page.next_version_id), page.next is not None
        return page.versions
