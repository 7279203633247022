"""Which operation a request names. No I/O.

Invariant: a request that asks for something that isn't here is refused, and never taken for a plainer one.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.actions import Action
from zigzag_coordinator.frontends.s3.call import Handler
from zigzag_coordinator.frontends.s3.errors import MethodNotAllowedError, UnsupportedError
from zigzag_coordinator.frontends.s3.features import check_features
from zigzag_coordinator.frontends.s3.operations import (
    absent,
    acls,
    buckets,
    copies,
    cors,
    deletes,
    encryption,
    forms,
    lifecycle,
    listing,
    locks,
    multipart,
    reads,
    sharing,
    tagging,
    versioning,
    writes,
)
from zigzag_coordinator.frontends.s3.request import AMZ, S3Request


class Route(NamedTuple):
    action: Action
    handler: Handler
    parameters: tuple[str, ...] = ()  # What else a write may have in its query.
    copying: Handler | None = None  # The handler for a request with a copy source.
    asks_later: bool = False  # The handler has the caller admitted, once it knows enough of what is asked.


_Routes = Mapping[tuple[str, str], Route]  # By method, and by the query parameter that names a sub-resource.
_VERSION = ("versionId",)


def _absent_settings() -> _Routes:
    routes: dict[tuple[str, str], Route] = {}
    for name, (get, put) in actions.ABSENT_SETTINGS.items():
        handlers = (
            partial(handler, name) for handler in (absent.get_setting, absent.put_setting, absent.delete_setting)
        )
        for method, action, handler in zip(("GET", "PUT", "DELETE"), (get, put, put), handlers, strict=True):
            routes[method, name] = Route(action, handler, ("id",))
    return routes


_SERVICE: _Routes = {("GET", ""): Route(actions.USE_CLUSTER, buckets.list_buckets)}
_BUCKET: _Routes = {
    ("GET", ""): Route(actions.LIST, listing.list_objects),
    ("GET", "list-type"): Route(actions.LIST, listing.list_objects_v2),
    ("GET", "versions"): Route(actions.LIST_VERSIONS, versioning.list_versions),
    ("GET", "location"): Route(actions.GET_LOCATION, buckets.get_location),
    ("GET", "uploads"): Route(actions.LIST_UPLOADS, multipart.list_uploads),
    ("GET", "cors"): Route(actions.GET_CORS, cors.get_rules),
    ("GET", "tagging"): Route(actions.GET_BUCKET_TAGS, tagging.get_bucket_tags),
    ("GET", "versioning"): Route(actions.GET_VERSIONING, versioning.get_state),
    ("GET", "object-lock"): Route(actions.GET_LOCKING, locks.get_configuration),
    ("GET", "lifecycle"): Route(actions.GET_LIFECYCLE, lifecycle.get_rules),
    ("GET", "acl"): Route(actions.GET_BUCKET_ACL, acls.get_bucket_acl),
    ("GET", "policy"): Route(actions.GET_POLICY, sharing.get_policy),
    ("GET", "policyStatus"): Route(actions.GET_POLICY_STATUS, sharing.get_policy_status),
    ("GET", "publicAccessBlock"): Route(actions.GET_BLOCK, sharing.get_block),
    ("GET", "ownershipControls"): Route(actions.GET_OWNERSHIP, sharing.get_ownership),
    ("GET", "encryption"): Route(actions.GET_ENCRYPTION, encryption.get_default),
    ("HEAD", ""): Route(actions.HEAD_BUCKET, buckets.head_bucket),
    ("PUT", ""): Route(actions.CREATE_BUCKET, buckets.create_bucket),
    ("PUT", "cors"): Route(actions.PUT_CORS, cors.put_rules),
    ("PUT", "tagging"): Route(actions.PUT_BUCKET_TAGS, tagging.put_bucket_tags),
    ("PUT", "versioning"): Route(actions.PUT_VERSIONING, versioning.put_state),
    ("PUT", "object-lock"): Route(actions.PUT_LOCKING, locks.put_configuration),
    ("PUT", "lifecycle"): Route(actions.PUT_LIFECYCLE, lifecycle.put_rules),
    ("PUT", "acl"): Route(actions.PUT_BUCKET_ACL, acls.put_bucket_acl),
    ("PUT", "policy"): Route(actions.PUT_POLICY, sharing.put_policy),
    ("PUT", "publicAccessBlock"): Route(actions.PUT_BLOCK, sharing.put_block),
    ("PUT", "ownershipControls"): Route(actions.PUT_OWNERSHIP, sharing.put_ownership),
    ("PUT", "encryption"): Route(actions.PUT_ENCRYPTION, encryption.put_default),
    ("POST", ""): Route(actions.PUT_OBJECT, forms.post_object, asks_later=True),
    ("POST", "delete"): Route(actions.DELETE_OBJECT, deletes.delete_objects, asks_later=True),
    ("DELETE", ""): Route(actions.DELETE_BUCKET, buckets.delete_bucket),
    ("DELETE", "cors"): Route(actions.PUT_CORS, cors.delete_rules),
    ("DELETE", "tagging"): Route(actions.PUT_BUCKET_TAGS, tagging.delete_bucket_tags),
    ("DELETE", "lifecycle"): Route(actions.PUT_LIFECYCLE, lifecycle.delete_rules),
    ("DELETE", "policy"): Route(actions.DELETE_POLICY, sharing.delete_policy),
    ("DELETE", "publicAccessBlock"): Route(actions.PUT_BLOCK, sharing.delete_block),
    ("DELETE", "ownershipControls"): Route(actions.PUT_OWNERSHIP, sharing.delete_ownership),
    ("DELETE", "encryption"): Route(actions.PUT_ENCRYPTION, encryption.delete_default),
    **_absent_settings(),
}
_OBJECT: _Routes = {
    ("GET", ""): Route(actions.GET_OBJECT, reads.get_object),
    ("GET", "attributes"): Route(actions.GET_ATTRIBUTES, reads.get_attributes),
    ("GET", "tagging"): Route(actions.GET_TAGS, tagging.get_object_tags),
    ("GET", "acl"): Route(actions.GET_OBJECT_ACL, acls.get_object_acl),
    ("GET", "retention"): Route(actions.GET_RETENTION, locks.get_retention),
    ("GET", "legal-hold"): Route(actions.GET_LEGAL_HOLD, locks.get_legal_hold),
    ("GET", "uploadId"): Route(actions.LIST_PARTS, multipart.list_parts),
    ("HEAD", ""): Route(actions.GET_OBJECT, reads.head_object),
    ("PUT", ""): Route(actions.PUT_OBJECT, writes.put_object, copying=copies.copy_object, asks_later=True),
    ("PUT", "tagging"): Route(actions.PUT_TAGS, tagging.put_object_tags, _VERSION, asks_later=True),
    ("PUT", "acl"): Route(actions.PUT_OBJECT_ACL, acls.put_object_acl, _VERSION),
    ("PUT", "retention"): Route(actions.PUT_RETENTION, locks.put_retention, _VERSION),
    ("PUT", "legal-hold"): Route(actions.PUT_LEGAL_HOLD, locks.put_legal_hold, _VERSION),
    ("PUT", "uploadId"): Route(
        actions.PUT_OBJECT, multipart.put_part, ("partNumber",), copies.copy_part, asks_later=True
    ),
    ("POST", "uploads"): Route(actions.PUT_OBJECT, multipart.create_upload, asks_later=True),
    ("POST", "uploadId"): Route(actions.PUT_OBJECT, multipart.complete_upload, asks_later=True),
    ("DELETE", ""): Route(actions.DELETE_OBJECT, deletes.delete_object, _VERSION),
    ("DELETE", "tagging"): Route(actions.DELETE_TAGS, tagging.delete_object_tags, _VERSION),
    ("DELETE", "uploadId"): Route(actions.ABORT_UPLOAD, multipart.abort_upload),
}

# Parameters that sign a request, or that SDKs add as a label.
_INCIDENTAL = frozenset({"AWSAccessKeyId", "Expires", "Signature", "content-md5", "content-type", "x-id"})
_LISTING_PARAMETERS = frozenset(
    {
        *("prefix", "delimiter", "encoding-type", "marker", "max-keys", "continuation-token", "start-after"),
        *("fetch-owner", "key-marker", "version-id-marker", "upload-id-marker", "max-uploads"),
    }
)
_ABSENT_FROM_OBJECTS = frozenset(
    {"acl", "annotation", "encryption", "legal-hold", "part", "restore", "retention", "select", "torrent", "uploads"}
)


def route(request: S3Request) -> Route:
    routes, method = _OBJECT if request.key else _BUCKET if request.bucket else _SERVICE, request.method
    names = [name for name in request.query if name not in _INCIDENTAL and not name.lower().startswith(AMZ)]
    selector = next((name for name in names if (method, name) in routes), "")
    found = routes.get((method, selector))
    for name in names:
        if name != selector and not (found and _may_have(request, found, name)):
            raise UnsupportedError(f"{method} with the query parameter {name[:80]!r}")
    if found is None:
        raise MethodNotAllowedError(f"S3 has no {method} of this resource.", {allowed for allowed, _ in routes})
    check_features(request.headers)
    if found.copying and copies.SOURCE_HEADER in request.headers:
        found = found._replace(handler=found.copying)
    if writes.OFFSET_HEADER in request.headers and found.handler is not writes.put_object:
        raise UnsupportedError(f"{writes.OFFSET_HEADER} with anything but PutObject")
    return found


def _may_have(request: S3Request, found: Route, name: str) -> bool:
    """A read may carry what it doesn't know, such as `?v=2` to get past a cache, but not a sub-resource."""
    if request.method not in ("GET", "HEAD"):
        return name in found.parameters
    if request.key:
        return name not in _ABSENT_FROM_OBJECTS
    return name in _LISTING_PARAMETERS or bool(request.query[name])  # A bucket's sub-resources have no value.
