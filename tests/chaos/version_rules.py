"""What each request does to a key's versions, as the manual has it. No I/O.

A rule takes the versions, newest first, and the time. It yields each way that the request may go: the versions
afterwards, and the reply.
"""

from enum import Enum
from typing import NamedTuple

from awscrt.checksums import crc64nvme


class Reply(Enum):
    DONE = "done"
    MISSING = "not found"
    LOCKED = "locked"
    OUT_OF_RANGE = "out of range"
    TOO_LATE = "the retention is over already"
    NEWEST = "the newest version"  # These two stand for lists of `Entry`.
    ALL = "all versions"


class Retention(NamedTuple):
    mode: str
    until: float


class Entry(NamedTuple):
    """What a reply says of a version."""

    id: str
    summary: tuple | None  # Its size and CRC. None for a delete marker.
    retention: Retention | None = None
    held: bool = False


class Version(NamedTuple):
    data: bytes | None  # None for a delete marker.
    id: str | None = None  # None until a reply has given it.
    retention: Retention | None = None
    held: bool = False
    born: int = 0  # While it has no id, the number of the request that added it.

    @property
    def entry(self):
        summary = None if self.data is None else (len(self.data), crc64nvme(self.data))
        return Entry(self.id, summary, self.retention, self.held)

    def __repr__(self):
        return repr(self.entry)


def put(versions, now, data):
    yield (Version(data), *versions), Reply.NEWEST


def patch(versions, now, offset, new):
    """With no offset, an append."""
    if (found := _with_bytes(versions, None)) is None:
        yield versions, Reply.MISSING
    elif (start := len(found.data) if offset is None else offset) > len(found.data):
        yield versions, Reply.OUT_OF_RANGE
    else:
        yield from put(versions, now, found.data[:start] + new + found.data[start + len(new) :])


def delete(versions, now):
    yield (Version(None), *versions), Reply.DONE


def remove(versions, now, version_id, bypass):
    found = _find(versions, version_id)
    if found and (found.held or not _may_change(found.retention, None, now, bypass)):
        yield versions, Reply.LOCKED
    else:
        yield tuple(each for each in versions if each is not found), Reply.DONE


def undelete(versions, now):
    first = next((place for place, each in enumerate(versions) if each.data is not None), None)
    yield (versions, Reply.MISSING) if first is None else (versions[first:], Reply.NEWEST)


def restore(versions, now, version_id):
    """To the moment at which that version was made. The reply is the action, and the id of what is restored."""
    if not (found := _find(versions, version_id)):  # Then the answer depends on when it was removed.
        yield versions, ("lost", None)
    current = versions[0].data if versions else None
    for then in [found] if found else [*versions, Version(None)]:
        if then.data == current:  # The same bytes may have another ETag, so they may be restored all the same.
            yield versions, Reply.DONE
        if then.data is None and current is not None:
            yield (Version(None), *versions), ("delete", None)
        if then.data is not None and then is not versions[0]:
            yield (Version(then.data), *versions), ("restore", then.id)


def retain(versions, now, version_id, retention, bypass):
    if (found := _with_bytes(versions, version_id)) is None:
        yield versions, Reply.MISSING
    elif retention and retention != found.retention and retention.until <= now:
        yield versions, Reply.TOO_LATE
    elif not _may_change(found.retention, retention, now, bypass):
        yield versions, Reply.LOCKED
    else:
        yield _amended(versions, found, retention=retention), Reply.DONE


def hold(versions, now, version_id, held):
    found = _with_bytes(versions, version_id)
    yield (_amended(versions, found, held=held), Reply.DONE) if found else (versions, Reply.MISSING)


def get(versions, now, version_id, start=0, length=None):
    if (found := _with_bytes(versions, version_id)) is None:
        yield versions, Reply.MISSING
    elif length and start >= len(found.data):
        yield versions, Reply.OUT_OF_RANGE
    else:
        yield versions, found.data[start:][:length]


def list_versions(versions, now):
    yield versions, Reply.ALL


def _may_change(old, new, now, bypass):
    if old is None or old.until <= now or (new and new.mode == old.mode and new.until >= old.until):
        return True
    return old.mode == "governance" and bypass


def _find(versions, version_id):
    """With no id, the newest."""
    return next((each for each in versions if version_id in (None, each.id)), None)


def _with_bytes(versions, version_id):
    found = _find(versions, version_id)
    return found if found and found.data is not None else None


def _amended(versions, version, **changes):
    return tuple(each._replace(**changes) if each is version else each for each in versions)
