"""Multipart uploads that are under way. Each part is a content of its own, so it is kept and repaired like an object.

Invariant: when an upload ends, each part's extents either pass to the object or are released.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from sqlalchemy import Connection, bindparam, select, tuple_

from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import buckets, claims, contents, lock_rules, packets, quotas
from zigzag_coordinator.catalog.namespace.rows import (
    attributes_from_json,
    attributes_to_json,
    envelope_from_text,
    envelope_to_text,
    lock_from_json,
    lock_to_json,
)
from zigzag_coordinator.catalog.namespace.walks import PAST
from zigzag_coordinator.catalog.records import Attributes, Checksum, Envelope, Extent, Upload, UploadedPart, UploadName
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock
from zigzag_coordinator.catalog.schema import upload_parts, uploads
from zigzag_coordinator.errors import NoSuchUploadError

_BATCH = 32
_ABORTS_AT_ONCE = 8
_GET = select(uploads).where(uploads.c.id == bindparam("id"))
_OF_UPLOAD = upload_parts.c.upload == bindparam("upload")
# Locked, as `claims` asks.
_CONTENTS = select(upload_parts.c.content, upload_parts.c.size).where(_OF_UPLOAD).with_for_update(nowait=True)
_CONTENT = _CONTENTS.where(upload_parts.c.number == bindparam("number"))
_PARTS = (
    select(upload_parts)
    .where(_OF_UPLOAD, upload_parts.c.number > bindparam("after"))
    .order_by(upload_parts.c.number)
    .limit(bindparam("count"))
)


def create(
    tx: Transaction,
    bucket: str,
    key: str,
    attributes: Attributes,
    algorithm: str | None,
    composite: bool,
    lock: Lock = UNLOCKED,
    envelope: Envelope | None = None,
    facts: dict[str, list[str]] | None = None,
) -> Upload:
    """The upload's id will name its object's content."""
    protection = claims.of_bucket(tx, bucket)
    if lock != UNLOCKED:
        lock_rules.require_locking(bucket, protection)
    if not envelope:
        claims.require_plain(tx, bucket)
    name = UploadName(bucket, key, contents.new_name())
    row = {"id": name.id, "bucket": bucket, "key": key.encode(), "created_at": tx.now, "touched_at": tx.now}
    row |= {"attributes": attributes_to_json(attributes), "algorithm": algorithm, "composite": composite}
    row |= {"lock": lock_to_json(lock), "envelope": envelope_to_text(envelope)}
    tx.insert(uploads, row | {"facts": json.dumps(facts) if facts else None})
    return Upload(name, tx.now, attributes, algorithm, composite, lock, envelope, facts or {})


def find(connection: Connection, name: UploadName) -> Upload | None:
    row = None if "\0" in name.id else connection.execute(_GET, {"id": name.id}).first()
    if row and (upload := _from_row(row)).name == name:
        return upload
    buckets.get(connection, name.bucket)
    return None


def get(connection: Connection, name: UploadName) -> Upload:
    if (upload := find(connection, name)) is None:
        raise NoSuchUploadError(name.id)
    return upload


def claim(tx: Transaction, name: UploadName, shared: bool = False) -> Upload | None:
    """`find`, for a transaction that may end the upload. Those that only add parts share it."""
    claims.of_bucket(tx, name.bucket)
    tx.lock(f"upload {name.id}", shared)
    return find(tx.connection, name)


def parts(connection: Connection, name: UploadName, after: int, limit: int) -> list[UploadedPart]:
    return [
        UploadedPart(number, content, size, etag, int(crc64, 16), modified_at, Checksum.from_column(checksum))
        for _, number, content, size, etag, crc64, modified_at, checksum in connection.execute(
            _PARTS, {"upload": name.id, "after": after, "count": limit}
        )
    ]


def get_with_parts(
    connection: Connection, name: UploadName, after: int, limit: int
) -> tuple[Upload, list[UploadedPart]]:
    with snapshot(connection):
        return get(connection, name), parts(connection, name, after, limit)


def put_part(
    tx: Transaction,
    name: UploadName,
    number: int,
    extents: Sequence[Extent],
    etag: str,
    crc64: int,
    checksum: Checksum | None,
) -> UploadedPart:
    if (upload := claim(tx, name, shared=True)) is None:
        raise NoSuchUploadError(name.id)
    where = {"upload": name.id, "number": number}
    replaced, size = tx.connection.execute(_CONTENT, where).first(), packets.user_bytes(extents, upload.envelope)
    quotas.admit(tx, name.bucket, more := Usage(size - (replaced.size if replaced else 0)))
    quotas.count(tx, name.bucket, name.key, more)
    content = contents.create(tx, extents)
    values = {"content": content, "size": size, "etag": etag, "crc64": f"{crc64:016x}", "modified_at": tx.now}
    values["checksum"] = Checksum.to_column(checksum)
    if replaced is None:
        tx.insert(upload_parts, where | values)
    else:
        tx.update(upload_parts, where, **values)
        contents.release(tx, replaced.content)
    tx.update(uploads, {"id": name.id}, touched_at=tx.now)
    return UploadedPart(number, content, size, etag, crc64, tx.now, checksum)


def finish(tx: Transaction, name: UploadName, chosen: Sequence[UploadedPart]) -> None:
    """Join these parts of a claimed upload into the content that its id names, and drop the rest."""
    sources = [part.content for part in chosen]
    claims.of_contents(tx, sources)
    contents.concatenate(tx, name.id, sources)
    _remove(tx, name, kept=frozenset(sources))


def abort(tx: Transaction, name: UploadName) -> None:
    if claim(tx, name) is None:
        raise NoSuchUploadError(name.id)
    _remove(tx, name)


def abort_some(tx: Transaction, bucket: str) -> bool:
    """For a bucket that is claimed whole. Says whether any are left."""
    found = tx.connection.execute(select(uploads).where(uploads.c.bucket == bucket).limit(_ABORTS_AT_ONCE + 1)).all()
    for row in found[:_ABORTS_AT_ONCE]:
        _remove(tx, _from_row(row).name)
    return len(found) > _ABORTS_AT_ONCE


def abort_stalest(tx: Transaction, idle_s: float) -> UploadName | None:
    """Abort one upload that has had no new part for this long, if there is one."""
    query = select(uploads).where(uploads.c.touched_at < tx.now - idle_s).order_by(uploads.c.touched_at).limit(1)
    if (row := tx.connection.execute(query).first()) is None:
        return None
    claim(tx, name := _from_row(row).name)
    if tx.connection.execute(query.where(uploads.c.id == row.id)).first() is None:  # It got a part meanwhile.
        return None
    _remove(tx, name)
    return name


def page(
    connection: Connection, bucket: str, prefix: str, delimiter: str, after: tuple[str, str], limit: int
) -> list[Upload | str]:
    """Uploads and common prefixes, by key and then by age. `after` is a key, and an upload's id or nothing."""
    buckets.get(connection, bucket)
    key, upload_id = after[0].encode(), after[1].replace("\0", " ")
    low = max((prefix.encode(), ""), (key, upload_id) if upload_id else (key + b"\0", ""))
    entries = _walk(connection, bucket, prefix, delimiter, low)
    return list(islice((each for each in entries if isinstance(each, Upload) or each > after[0]), limit))


def _walk(
    connection: Connection, bucket: str, prefix: str, delimiter: str, low: tuple[bytes, str]
) -> Iterator[Upload | str]:
    order = uploads.c.key, uploads.c.id
    query = select(uploads).where(uploads.c.bucket == bucket, uploads.c.key < prefix.encode() + PAST).order_by(*order)
    while rows := connection.execute(query.where(tuple_(*order) > low).limit(_BATCH)).all():
        for row in rows:
            if (row.key, row.id) <= low:
                continue
            key = row.key.decode()
            if delimiter and (cut := key.find(delimiter, len(prefix))) >= 0:
                common = key[: cut + len(delimiter)]
                low = common.encode() + PAST, ""
                yield common
            else:
                low = row.key, row.id
                yield _from_row(row)


def _remove(tx: Transaction, name: UploadName, kept: frozenset[str] = frozenset()) -> None:
    held = tx.connection.execute(_CONTENTS, {"upload": name.id}).all()
    quotas.count(tx, name.bucket, name.key, Usage(-sum(size for _, size in held)))
    contents.release(tx, *(content for content, _ in held if content not in kept))
    tx.delete(upload_parts, upload=name.id)
    tx.delete(uploads, id=name.id)


def _from_row(row: Any) -> Upload:
    name = UploadName(row.bucket, row.key.decode(), row.id)
    attributes, lock = attributes_from_json(row.attributes), lock_from_json(row.lock)
    envelope, facts = envelope_from_text(row.envelope) if row.envelope else None, json.loads(row.facts or "{}")
    return Upload(name, row.created_at, attributes, row.algorithm, row.composite, lock, envelope, facts)
