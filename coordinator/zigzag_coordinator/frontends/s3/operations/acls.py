"""The ACLs of buckets and objects. The cluster owns both, and a grantee is a group or an access key."""

from dataclasses import replace
from typing import get_args
from xml.etree.ElementTree import Element

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import Attributes, StoredObject
from zigzag_coordinator.catalog.sharing import (
    ANY_KEY,
    ANYONE,
    OWNER,
    PRIVATE,
    Acl,
    AclEntry,
    AclRight,
    Sharing,
    is_shared,
)
from zigzag_coordinator.errors import InvalidRequestError
from zigzag_coordinator.frontends.access import actions, changes
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedAclError, UnknownEmailError
from zigzag_coordinator.frontends.s3.replies import Fields, Mixed

MAX_GRANTS = 100

_RIGHTS: dict[str, AclRight] = {right: right for right in get_args(AclRight)}
_GRANT_HEADERS = {f"x-amz-grant-{name.lower().replace('_', '-')}": right for name, right in _RIGHTS.items()}
_GROUPS = {
    "http://acs.amazonaws.com/groups/global/AllUsers": ANYONE,
    "http://acs.amazonaws.com/groups/global/AuthenticatedUsers": ANY_KEY,
}
_URIS = {grantee: uri for uri, grantee in _GROUPS.items()}
_CANNED: dict[str, Acl] = {
    **dict.fromkeys(("private", "bucket-owner-read", "bucket-owner-full-control", "aws-exec-read"), PRIVATE),
    "public-read": (AclEntry(ANYONE, "READ"), *PRIVATE),
    "public-read-write": (AclEntry(ANYONE, "READ"), AclEntry(ANYONE, "WRITE"), *PRIVATE),
    "authenticated-read": (AclEntry(ANY_KEY, "READ"), *PRIVATE),
}
_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{}"'


async def get_bucket_acl(call: Call) -> Response:
    return _reply((await call.bucket()).settings.sharing.acl)


async def put_bucket_acl(call: Call) -> Response:
    if is_shared(acl := await _read(call)):
        call.require(actions.SHARE_BUCKET)
    await require_known_keys(call, acl)

    def change(sharing: Sharing) -> Sharing:
        changes.check_acl(sharing, acl)
        return replace(sharing, acl=acl)

    await changes.reshare(call.backend, call.request.bucket, change)
    return Response()


async def get_object_acl(call: Call) -> Response:
    stored = await call.stat()
    acl = stored.attributes.acl if call.permit.sharing.has_acls else PRIVATE
    return _reply(acl, replies.version_headers(stored.shown_version))


async def put_object_acl(call: Call) -> Response:
    if is_shared(acl := await _read(call)):
        call = replace(call, action=actions.SHARE_OBJECT)
        await call.permit.admit(call.backend, call.action, call.request.key)
    changes.check_acl(call.permit.sharing, acl)
    await require_known_keys(call, acl)

    def change(stored: StoredObject) -> Attributes:
        return replace(call.checked(stored).attributes, acl=acl)

    stored = await call.backend.objects.describe(*call.names, change, call.request.version_id)
    return Response(headers=replies.version_headers(stored.shown_version))


def parse_acl(headers: Headers) -> Acl | None:
    """What a request's headers ask for, if anything."""
    granted = [
        AclEntry(_grantee(*_parse_named(header, each)), right)
        for header, right in _GRANT_HEADERS.items()
        if headers.get(header)
        for each in headers[header].split(",")
    ]
    if not (canned := headers.get("x-amz-acl")):
        return _bounded(granted) if granted else None
    if granted:
        raise InvalidRequestError("A request may have a canned ACL or grants, but not both.")
    if canned.lower() not in _CANNED:
        raise InvalidArgumentError(f"{canned[:80]!r} isn't one of the canned ACLs {', '.join(_CANNED)}.")
    return _CANNED[canned.lower()]


async def require_known_keys(call: Call, acl: Acl) -> None:
    named = {entry.grantee for entry in acl} - {OWNER, ANYONE, ANY_KEY}
    if unknown := await changes.first_unknown(call.backend, named):
        raise InvalidArgumentError(f"The ACL names the access key {unknown[:80]!r}, and there is none such.")


async def _read(call: Call) -> Acl:
    in_headers, document = parse_acl(call.request.headers), await call.optional_document("AccessControlPolicy")
    if in_headers is not None and document is None:
        return in_headers
    if in_headers is not None or document is None:
        raise InvalidRequestError("The ACL must be either in the headers or in the body.")
    if (grants := documents.elements(document, ("Owner", "AccessControlList")).get("AccessControlList")) is None:
        raise MalformedAclError("<AccessControlPolicy> needs an <AccessControlList>.")
    return _bounded(list(map(_parse_grant, grants)))


def _parse_grant(grant: Element) -> AclEntry:
    parts = documents.elements(grant, ("Grantee", "Permission"))
    if (
        grant.tag != "Grant"
        or "Grantee" not in parts
        or (right := grant.findtext("Permission", "").strip()) not in _RIGHTS
    ):
        raise MalformedAclError(f"Each <Grant> needs a <Grantee>, and one of the permissions {', '.join(_RIGHTS)}.")
    fields = documents.children(parts["Grantee"], ("ID", "URI", "EmailAddress", "DisplayName"))
    named = [(kind, text.strip()) for kind, text in fields.items() if kind != "DisplayName" and text.strip()]
    if len(named) != 1:
        raise MalformedAclError("Each <Grantee> needs either an <ID> or a <URI>.")
    return AclEntry(_grantee(*named[0]), _RIGHTS[right])


def _parse_named(header: str, text: str) -> tuple[str, str]:
    kind, equals, name = text.partition("=")
    if not equals or kind.strip().lower() not in ("id", "uri", "emailaddress"):
        raise InvalidArgumentError(f'{header} must list grantees as id="ACCESS-KEY" or uri="GROUP".')
    return kind.strip(), name.strip().strip('"')


def _grantee(kind: str, name: str) -> str:
    if kind.lower() == "emailaddress":
        raise UnknownEmailError("No key has an email address. Give its access key as the grantee's ID.")
    if kind.lower() == "id" and name and "/" not in name:
        return OWNER if name == replies.OWNER["ID"] else name
    if kind.lower() == "uri" and name in _GROUPS:
        return _GROUPS[name]
    raise InvalidArgumentError(f"{name[:80]!r} is neither an access key nor one of the groups {', '.join(_GROUPS)}.")


def _bounded(entries: list[AclEntry]) -> Acl:
    if len(entries) > MAX_GRANTS:
        raise MalformedAclError(f"An ACL may have {MAX_GRANTS} grants.")
    return tuple(sorted(dict.fromkeys(entries), key=lambda entry: entry.grantee not in _URIS))


def _reply(acl: Acl, headers: dict[str, str] | None = None) -> Response:
    grants: list[Fields] = [{"Grantee": _grantee_element(entry.grantee), "Permission": entry.right} for entry in acl]
    fields: Fields = {"Owner": replies.OWNER, "AccessControlList": {"Grant": grants}}
    return replies.document("AccessControlPolicy", fields, headers=headers)


def _grantee_element(grantee: str) -> Mixed:
    if grantee in _URIS:
        return Mixed([(_GRANTEE.format("Group"), {"URI": _URIS[grantee]})])
    named = replies.OWNER if grantee == OWNER else {"ID": grantee, "DisplayName": grantee}
    return Mixed([(_GRANTEE.format("CanonicalUser"), named)])
