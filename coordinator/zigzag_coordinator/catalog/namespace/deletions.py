"""Deletes an object or one of its versions, and takes a delete back."""

from collections.abc import Callable
from dataclasses import dataclass

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import objects, past_versions, succession
from zigzag_coordinator.catalog.records import StoredObject, Version
from zigzag_coordinator.errors import NoSuchKeyError

_MARKERS_AT_ONCE = 100


@dataclass(frozen=True, slots=True)
class Deletion:
    key: str
    version_id: str | None = None  # That version goes for good. Without one, versioning adds a delete marker.
    guard: Callable[[Version | None], None] | None = None  # Sees that version, or the latest, and raises to refuse.
    overrule: bool = False  # An admin has asked to get past governance retention.


def delete(tx: Transaction, bucket: str, deletion: Deletion) -> Version | None:
    """Returns the version that it removed by its id, or the delete marker that it added."""
    found = objects.claim_version(tx, bucket, deletion.key, deletion.version_id)
    if deletion.guard:
        deletion.guard(found)
    if deletion.version_id is not None:
        if found:
            succession.remove(tx, bucket, found, deletion.overrule)
        return found
    if deletion.guard and not isinstance(found, StoredObject):  # A condition is about an object, and there is none.
        return None
    return objects.delete(tx, bucket, deletion.key)


def undelete(tx: Transaction, bucket: str, key: str, has_begun: bool = False) -> StoredObject | None:
    """Remove the delete markers that hide an object, and return it. None if there are more than one call removes."""
    for count in range(_MARKERS_AT_ONCE):
        latest = objects.claim_version(tx, bucket, key, None)
        if isinstance(latest, StoredObject):
            return latest
        if latest is None or not (has_begun or count or past_versions.has_bytes(tx.connection, bucket, key)):
            raise NoSuchKeyError(bucket, key)
        succession.remove(tx, bucket, latest)
    return None
