"""What a client's request can fail with. Each front end renders `status`, `code` and the message in its own way."""

from collections.abc import Iterable

from zigzag_common.errors import ServiceError


class NotModifiedError(ServiceError):
    """Not a fault: the client's copy is current."""

    status, code = 304, "NotModified"

    def __init__(self, etag: str) -> None:
        self.etag = etag
        super().__init__("The object has not changed.")


class InvalidBucketNameError(ServiceError):
    status, code = 400, "InvalidBucketName"


class InvalidKeyError(ServiceError):
    status, code = 400, "InvalidKey"


class MetadataTooLargeError(ServiceError):
    status, code = 400, "MetadataTooLarge"


class BadDigestError(ServiceError):
    status, code = 400, "BadDigest"


class InvalidTagError(ServiceError):
    status, code = 400, "InvalidTag"


class InvalidRequestError(ServiceError):
    """Each argument is well formed, but they don't go together."""

    status, code = 400, "InvalidRequest"


class InvalidPartError(ServiceError):
    status, code = 400, "InvalidPart"


class InvalidPartOrderError(ServiceError):
    status, code = 400, "InvalidPartOrder"


class EntityTooSmallError(ServiceError):
    status, code = 400, "EntityTooSmall"


class InvalidRetentionPeriodError(ServiceError):
    status, code = 400, "InvalidRetentionPeriod"


class MalformedPolicyError(ServiceError):
    status, code = 400, "MalformedPolicy"


class AclsDisabledError(ServiceError):
    status, code = 400, "AccessControlListNotSupported"


class AclWithOwnershipError(ServiceError):
    status, code = 400, "InvalidBucketAclWithObjectOwnership"


class KeyExpiredError(ServiceError):
    status, code = 401, "KeyExpired"


class QuotaExceededError(ServiceError):
    status, code = 403, "QuotaExceeded"


class AccessDeniedError(ServiceError):
    status, code = 403, "AccessDenied"


class ObjectLockedError(ServiceError):
    status, code = 403, "ObjectLocked"


class NoSuchBucketError(ServiceError):
    status, code = 404, "NoSuchBucket"

    def __init__(self, bucket: str) -> None:
        self.bucket = bucket
        super().__init__(f"There is no bucket {bucket!r}.")


class NoSuchKeyError(ServiceError):
    status, code = 404, "NoSuchKey"

    def __init__(self, bucket: str, key: str, marker: str | None = None) -> None:
        """`marker` is the id of the delete marker that hides the object."""
        self.bucket, self.key, self.marker = bucket, key, marker
        super().__init__(f"There is no object {key!r} in bucket {bucket!r}{': it was deleted' if marker else ''}.")


class NoSuchVersionError(ServiceError):
    status, code = 404, "NoSuchVersion"

    def __init__(self, key: str, version_id: str) -> None:
        super().__init__(f"The object {key!r} has no version {version_id}.")


class NoSuchUploadError(ServiceError):
    status, code = 404, "NoSuchUpload"

    def __init__(self, upload_id: str) -> None:
        super().__init__(f"This key has no upload {upload_id[:80]!r}. It may have been completed, aborted or expired.")


class NoSuchPolicyError(ServiceError):
    status, code = 404, "NoSuchBucketPolicy"

    def __init__(self, bucket: str) -> None:
        super().__init__(f"Bucket {bucket!r} has no policy.")


class NoSuchAccessKeyError(ServiceError):
    status, code = 404, "NoSuchAccessKey"

    def __init__(self, access_key: str) -> None:
        super().__init__(f"There is no access key {access_key[:80]!r}.")


class NoSuchNodeError(ServiceError):
    status, code = 404, "NoSuchNode"

    def __init__(self, name: str) -> None:
        super().__init__(f"There is no node {name!r}.")


class DeleteMarkerError(ServiceError):
    status, code = 405, "DeleteMarker"

    def __init__(self, key: str, marker: str, modified_at: float) -> None:
        self.marker, self.modified_at = marker, modified_at
        super().__init__(f"Version {marker} of {key!r} is a delete marker, which can only be deleted.")


class BucketNotEmptyError(ServiceError):
    status, code = 409, "BucketNotEmpty"


class InvalidBucketStateError(ServiceError):
    status, code = 409, "InvalidBucketState"


class PreconditionFailedError(ServiceError):
    status, code = 412, "PreconditionFailed"


class InvalidRangeError(ServiceError):
    status, code = 416, "InvalidRange"

    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(f"The range lies past the end of the object, which has {size:,} bytes.")


class DecryptionError(ServiceError):
    status, code = 500, "DecryptionFailed"

    def __init__(self, key: str) -> None:
        super().__init__(f"The stored bytes of {key!r} aren't those that were encrypted.")


class UnavailableError(ServiceError):
    """The same call may succeed later."""

    status, code = 503, "Unavailable"


class SlowDownError(UnavailableError):
    code = "SlowDown"


class BusyError(SlowDownError):
    """Another transaction has locked what this one needs. Nothing was changed."""

    def __init__(self) -> None:
        super().__init__("Another write to the same thing has not ended, so nothing was changed. Try again.")


class ObjectReplacedError(UnavailableError):
    def __init__(self, key: str) -> None:
        super().__init__(f"The object {key!r} changed while this request was reading it. Try again.")


class CatalogUnavailableError(UnavailableError):
    """The database can't be reached, or won't take a write. One that was being committed may have taken effect."""

    code = "CatalogUnavailable"


class MasterKeyError(UnavailableError):
    """This coordinator lacks the master key. Only what is encrypted with it fails."""

    code = "MasterKeyUnavailable"


class RunClosedError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("This coordinator was out of touch for too long, and its work was given up. Try again.")


class StaleCatalogError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "The catalog is older than what the nodes have seen, so nothing is written, repaired or deleted. "
            "Stop the coordinators and run `zigzag recover`."
        )


class UnvouchedCatalogError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "Most nodes have been silent since this coordinator started, so its catalog could be an older copy, and "
            "nothing is changed. Start the nodes, or remove those that are gone."
        )


class TooFewChunksError(UnavailableError):
    def __init__(self, segment_id: str, chunks_needed: int, chunks_readable: int, absent: Iterable[str]) -> None:
        self.segment_id = segment_id
        super().__init__(
            f"Segment {segment_id} has {chunks_readable} of the {chunks_needed} chunks that it needs. "
            f"The others are on: {', '.join(absent)}. Bring back {chunks_needed - chunks_readable} of those."
        )


class TooFewNodesError(UnavailableError):
    def __init__(self, nodes_needed: int, nodes_usable: int, absent: Iterable[str]) -> None:
        advice = f"These can't: {names}." if (names := ", ".join(absent)) else "Start more nodes."
        super().__init__(f"A write needs {nodes_needed} nodes, and only {nodes_usable} can take it. {advice}")


class OutdatedCoordinatorError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "Another coordinator is of a release that knows only two parities, so nothing is stored with more. "
            "Upgrade or stop it."
        )


class BackupError(ServiceError):
    """The catalog can't be recovered from what the nodes hold."""


class InsufficientStorageError(ServiceError):
    status, code = 507, "InsufficientStorage"

    def __init__(self, full: Iterable[str]) -> None:
        super().__init__(f"The cluster is full: no room on {', '.join(full)}. Delete objects, or add nodes.")
