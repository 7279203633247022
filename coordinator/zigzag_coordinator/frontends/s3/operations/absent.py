"""The settings that no bucket here has. A request that leaves one off is answered as Amazon would answer it."""

from starlette.responses import Response

from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MethodNotAllowedError, NoSettingError, UnsupportedError

# Those that Amazon always shows: each with its root, what that then holds, and what else says that it is off.
_OFF: dict[str, tuple[str, dict[str, str], dict[str, str]]] = {
    "abac": ("AbacStatus", {"Status": "Disabled"}, {}),
    "accelerate": ("AccelerateConfiguration", {}, {"Status": "Suspended"}),
    "default-storage-class": ("DefaultStorageClassConfiguration", {"DefaultStorageClass": "STANDARD"}, {}),
    "logging": ("BucketLoggingStatus", {}, {}),
    "notification": ("NotificationConfiguration", {}, {}),
    "requestPayment": ("RequestPaymentConfiguration", {"Payer": "BucketOwner"}, {}),
}
# Those of which a bucket has a list.
_LISTS = {
    "analytics": "ListBucketAnalyticsConfigurationResult",
    "intelligent-tiering": "ListBucketIntelligentTieringConfigurationsOutput",
    "inventory": "ListInventoryConfigurationsResult",
    "metrics": "ListMetricsConfigurationsResult",
}
_NOT_FOUND = {
    "metadataConfiguration": "MetadataConfigurationNotFound",
    "metadataTable": "MetadataTableConfigurationNotFound",
    "replication": "ReplicationConfigurationNotFoundError",
    "website": "NoSuchWebsiteConfiguration",
}


async def get_setting(name: str, call: Call) -> Response:
    await call.bucket()
    if name in _OFF:
        return replies.document(*_OFF[name][:2])
    if name in _LISTS and "id" not in call.request.query:
        return replies.document(_LISTS[name], {"IsTruncated": False})
    raise _not_found(name)


async def put_setting(name: str, call: Call) -> Response:
    await call.bucket()
    if name in _OFF:
        root, shown, also_off = _OFF[name]
        document, off = await call.document(root), shown | also_off
        if all(not len(child) and (child.text or "").strip() == off.get(child.tag) for child in document):
            return Response()
    raise UnsupportedError(f"a bucket's {name} setting")


async def delete_setting(name: str, call: Call) -> Response:
    await call.bucket()
    if name in _OFF:
        raise MethodNotAllowedError(f"S3 has no DELETE of a bucket's {name} setting.", ("GET", "PUT"))
    if name in _LISTS:
        raise _not_found(name)
    return Response(status_code=204)


def _not_found(name: str) -> NoSettingError:
    return NoSettingError(_NOT_FOUND.get(name, "NoSuchConfiguration"), f"{name} setting")
