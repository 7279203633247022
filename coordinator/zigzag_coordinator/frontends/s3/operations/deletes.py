"""DeleteObject and DeleteObjects."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from starlette.responses import Response

from zigzag_common.errors import ServiceError
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.records import DeleteMarker, StoredObject, Version
from zigzag_coordinator.errors import AccessDeniedError, PreconditionFailedError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.permits import Permit
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, status_and_code
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import parse_count, parse_time
from zigzag_coordinator.objects.conditions import ANY, Conditions
from zigzag_coordinator.objects.limits import MAX_PAGE


@dataclass(frozen=True, slots=True)
class _Guard:
    """What is gone already meets every condition, so that a delete can be tried again. A marker has no ETag."""

    conditions: Conditions
    size: str | None
    modified: str | None

    def __call__(self, found: Version | None) -> None:
        if found is None:
            return
        if isinstance(found, StoredObject):
            self.conditions.check_write(found)
        elif self.conditions.if_match is not None and ANY not in self.conditions.if_match:
            raise PreconditionFailedError("If-Match failed: the version is a delete marker.")
        size = found.size if isinstance(found, StoredObject) else 0
        if self.size is not None and parse_count("The size", self.size) != size:
            raise PreconditionFailedError(f"The object has {size:,} bytes.")
        if self.modified is not None and int(parse_time(self.modified)) != int(found.modified_at):
            raise PreconditionFailedError(f"The object was modified at {replies.timestamp(found.modified_at)}.")


_UNCONDITIONAL = _Guard(Conditions(), None, None)


async def delete_object(call: Call) -> Response:
    request, headers = call.request, call.request.headers
    size, modified = headers.get("x-amz-if-match-size"), headers.get("x-amz-if-match-last-modified-time")
    deletion = _deletion(call, request.key, request.version_id, _Guard(http.parse_conditions(headers), size, modified))
    done = await call.backend.objects.delete(request.bucket, deletion)
    shown = replies.version_headers(done.version if done else request.version_id)
    return Response(None, 204, shown | ({replies.MARKER_HEADER: "true"} if isinstance(done, DeleteMarker) else {}))


async def delete_objects(call: Call) -> Response:
    document = await call.document("Delete", documents.LONG_BYTES)
    if not 1 <= len(entries := document.findall("Object")) <= MAX_PAGE:
        raise MalformedXmlError(f"<Delete> must name from 1 to {MAX_PAGE:,} objects.")
    wanted = [_parse_entry(call, entry) for entry in entries]
    refusals = await call.permit.for_each(wanted, _refusal_of)
    allowed = [each for each, refusal in zip(wanted, refusals, strict=True) if refusal is None]
    done = iter(await call.backend.objects.delete_many(call.request.bucket, allowed))
    outcomes = [refusal or next(done) for refusal in refusals]
    deleted, errors = list[Fields](), list[Fields]()
    for deletion, outcome in zip(wanted, outcomes, strict=True):
        named = {"Key": deletion.key, "VersionId": deletion.version_id}
        if isinstance(outcome, ServiceError):
            errors.append(named | {"Code": status_and_code(outcome)[1], "Message": str(outcome)})
        elif isinstance(outcome, DeleteMarker):
            deleted.append({**named, "DeleteMarker": True, "DeleteMarkerVersionId": outcome.version})
        else:
            deleted.append(named)
    quiet = document.findtext("Quiet", "").strip().lower() in ("true", "1")
    return replies.document("DeleteResult", {"Deleted": None if quiet else deleted, "Error": errors})


def _parse_entry(call: Call, entry: Element) -> Deletion:
    fields = documents.children(entry, ("Key", "VersionId", "ETag", "Size", "LastModifiedTime"))
    if not fields.get("Key"):
        raise MalformedXmlError("Each <Object> needs a <Key>.")
    conditions = Conditions(if_match=frozenset({fields["ETag"].strip('"')}) if "ETag" in fields else None)
    guard = _Guard(conditions, fields.get("Size"), fields.get("LastModifiedTime"))
    return _deletion(call, fields["Key"], fields.get("VersionId") or None, guard)


def _deletion(call: Call, key: str, version_id: str | None, guard: _Guard) -> Deletion:
    overrule = call.asks_to_bypass and call.permit.allows(actions.WEAKEN_LOCK, key)
    return Deletion(key, version_id, None if guard == _UNCONDITIONAL else guard, overrule)


def _refusal_of(deletion: Deletion, permit: Permit) -> AccessDeniedError | None:
    try:
        permit.at_version(deletion.version_id).require(actions.DELETE_OBJECT, deletion.key)
    except AccessDeniedError as refusal:
        return refusal
    return None
