"""Conditional requests and ranges, as RFC 9110 defines them. No I/O."""

from dataclasses import dataclass

from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.errors import InvalidRangeError, NotModifiedError, ObjectReplacedError, PreconditionFailedError

ANY = "*"


@dataclass(frozen=True, slots=True)
class Conditions:
    if_match: frozenset[str] | None = None  # ETags without quotes, or ANY.
    if_none_match: frozenset[str] | None = None
    if_modified_since: float | None = None
    if_unmodified_since: float | None = None

    def check_write(self, current: StoredObject | None) -> None:
        self._check_unchanged(current)
        if current and _matches(self.if_none_match, current):
            raise PreconditionFailedError(f"If-None-Match failed: the object exists, with ETag {current.etag}.")

    def check_read(self, current: StoredObject) -> None:
        self._check_unchanged(current)
        if self.if_none_match is not None:
            if _matches(self.if_none_match, current):
                raise NotModifiedError(current.etag)
        elif self.if_modified_since is not None and int(current.modified_at) <= self.if_modified_since:
            raise NotModifiedError(current.etag)

    def _check_unchanged(self, current: StoredObject | None) -> None:
        if self.if_match is not None:
            if current is None:
                raise PreconditionFailedError("If-Match failed: the object doesn't exist.")
            if not _matches(self.if_match, current):
                raise PreconditionFailedError(f"If-Match failed: the object's ETag is {current.etag}.")
        elif current and self.if_unmodified_since is not None and int(current.modified_at) > self.if_unmodified_since:
            raise PreconditionFailedError("If-Unmodified-Since failed: the object is newer.")


@dataclass(frozen=True, slots=True)
class ByteRange:
    """`first` to `last`, inclusive. Without `last`, to the end; without `first`, the final `last` bytes."""

    first: int | None
    last: int | None

    def resolve(self, size: int) -> range:
        if self.first is None:
            span = range(max(0, size - (self.last or 0)), size)
        else:
            span = range(self.first, size if self.last is None else min(size, self.last + 1))
        if not span:
            raise InvalidRangeError(size)
        return span


def require_same_bytes(seen: StoredObject, current: StoredObject) -> None:
    """For a request that looks at an object twice."""
    if (seen.base_content, seen.etag) != (current.base_content, current.etag):
        raise ObjectReplacedError(current.key)


def _matches(etags: frozenset[str] | None, current: StoredObject) -> bool:
    return etags is not None and (ANY in etags or current.etag in etags)
