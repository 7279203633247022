"""Which operation a request names. No I/O.

Invariant: a request that asks for something that isn't here is refused, and never taken for a plainer one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from zigzag_coordinator.frontends.permissions import Action
from zigzag_coordinator.frontends.s3.call import Handler
from zigzag_coordinator.frontends.s3.errors import MethodNotAllowedError, UnsupportedError
from zigzag_coordinator.frontends.s3.operations import (
    buckets,
    copies,
    cors,
    deletes,
    lifecycle,
    listing,
    locks,
    multipart,
    reads,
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


_Routes = Mapping[tuple[str, str], Route]  # By method, and by the query parameter that names a sub-resource.
_VERSION = ("versionId",)

_SERVICE: _Routes = {("GET", ""): Route(Action.INSPECT, buckets.list_buckets)}
_BUCKET: _Routes = {
    ("GET", ""): Route(Action.READ, listing.list_objects),
    ("GET", "list-type"): Route(Action.READ, listing.list_objects_v2),
    ("GET", "versions"): Route(Action.READ, versioning.list_versions),
    ("GET", "location"): Route(Action.READ, buckets.get_location),
    ("GET", "uploads"): Route(Action.INSPECT, multipart.list_uploads),
    ("GET", "cors"): Route(Action.INSPECT, cors.get_rules),
    ("GET", "tagging"): Route(Action.INSPECT, tagging.get_bucket_tags),
    ("GET", "versioning"): Route(Action.INSPECT, versioning.get_state),
    ("GET", "object-lock"): Route(Action.INSPECT, locks.get_configuration),
    ("GET", "lifecycle"): Route(Action.INSPECT, lifecycle.get_rules),
    ("HEAD", ""): Route(Action.READ, buckets.head_bucket),
    ("PUT", ""): Route(Action.WRITE, buckets.create_bucket),
    ("PUT", "cors"): Route(Action.WRITE, cors.put_rules),
    ("PUT", "tagging"): Route(Action.WRITE, tagging.put_bucket_tags),
    ("PUT", "versioning"): Route(Action.WRITE, versioning.put_state),
    ("PUT", "object-lock"): Route(Action.WRITE, locks.put_configuration),
    ("PUT", "lifecycle"): Route(Action.WRITE, lifecycle.put_rules),
    ("POST", "delete"): Route(Action.WRITE, deletes.delete_objects),
    ("DELETE", ""): Route(Action.WRITE, buckets.delete_bucket),
    ("DELETE", "cors"): Route(Action.WRITE, cors.delete_rules),
    ("DELETE", "tagging"): Route(Action.WRITE, tagging.delete_bucket_tags),
    ("DELETE", "lifecycle"): Route(Action.WRITE, lifecycle.delete_rules),
}
_OBJECT: _Routes = {
    ("GET", ""): Route(Action.READ, reads.get_object),
    ("GET", "attributes"): Route(Action.READ, reads.get_attributes),
    ("GET", "tagging"): Route(Action.INSPECT, tagging.get_object_tags),
    ("GET", "retention"): Route(Action.INSPECT, locks.get_retention),
    ("GET", "legal-hold"): Route(Action.INSPECT, locks.get_legal_hold),
    ("GET", "uploadId"): Route(Action.INSPECT, multipart.list_parts),
    ("HEAD", ""): Route(Action.READ, reads.head_object),
    ("PUT", ""): Route(Action.WRITE, writes.put_object, copying=copies.copy_object),
    ("PUT", "tagging"): Route(Action.WRITE, tagging.put_object_tags, _VERSION),
    ("PUT", "retention"): Route(Action.WRITE, locks.put_retention, _VERSION),
    ("PUT", "legal-hold"): Route(Action.WRITE, locks.put_legal_hold, _VERSION),
    ("PUT", "uploadId"): Route(Action.WRITE, multipart.put_part, ("partNumber",), copies.copy_part),
    ("POST", "uploads"): Route(Action.WRITE, multipart.create_upload),
    ("POST", "uploadId"): Route(Action.WRITE, multipart.complete_upload),
    ("DELETE", ""): Route(Action.WRITE, deletes.delete_object, _VERSION),
    ("DELETE", "tagging"): Route(Action.WRITE, tagging.delete_object_tags, _VERSION),
    ("DELETE", "uploadId"): Route(Action.WRITE, multipart.abort_upload),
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
    {"acl", "annotation", "legal-hold", "restore", "retention", "select", "torrent", "uploads"}
)

# Headers that ask for a feature, by the start of their names, and the values that ask for nothing new.
_FEATURES: Mapping[str, tuple[str, ...]] = {
    "x-amz-acl": ("private", "bucket-owner-full-control"),
    "x-amz-copy-source-server-side-encryption": (),
    "x-amz-grant-": (),
    "x-amz-object-ownership": ("bucketownerenforced",),
    "x-amz-server-side-encryption": (),
    "x-amz-storage-class": ("standard",),
    "x-amz-website-redirect-location": (),
}


def route(request: S3Request) -> tuple[Action, Handler]:
    routes, method = _OBJECT if request.key else _BUCKET if request.bucket else _SERVICE, request.method
    names = [name for name in request.query if name not in _INCIDENTAL and not name.lower().startswith(AMZ)]
    selector = next((name for name in names if (method, name) in routes), "")
    found = routes.get((method, selector))
    for name in names:
        if name != selector and not (found and _may_have(request, found, name)):
            raise UnsupportedError(f"{method} with the query parameter {name[:80]!r}")
    if found is None:
        if method == "POST" and routes is _BUCKET:
            raise UnsupportedError("uploads from HTML forms; use a presigned PUT")
        raise MethodNotAllowedError(f"S3 has no {method} of this resource.", {allowed for allowed, _ in routes})
    _check_features(request)
    handler = found.copying if found.copying and copies.SOURCE_HEADER in request.headers else found.handler
    if writes.OFFSET_HEADER in request.headers and handler is not writes.put_object:
        raise UnsupportedError(f"{writes.OFFSET_HEADER} with anything but PutObject")
    return found.action, handler


def _may_have(request: S3Request, found: Route, name: str) -> bool:
    """A read may carry what it doesn't know, such as `?v=2` to get past a cache, but not a sub-resource."""
    if found.action is Action.WRITE:
        return name in found.parameters
    if request.key:
        return name not in _ABSENT_FROM_OBJECTS
    return name in _LISTING_PARAMETERS or bool(request.query[name])  # A bucket's sub-resources have no value.


def _check_features(request: S3Request) -> None:
    for name, value in request.headers.items():
        for start, harmless in _FEATURES.items() if value and name.startswith(AMZ) else ():
            if name.startswith(start) and value.lower() not in harmless:
                raise UnsupportedError(f"{name}: {value[:80]!r}" if harmless else f"the header {name}")
