"""Every failure of the SDK, under one root. A failure of the caller's own files stays an `OSError`."""


class ZigzagError(Exception):
    """Root of every failure a caller may want to handle.

    `status`, `code` and `request_id` are those of the coordinator's reply, or None where there was no such reply.
    """

    def __init__(
        self, message: str, *, status: int | None = None, code: str | None = None, request_id: str | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.request_id = status, code, request_id


class ConfigurationError(ZigzagError):
    """The client's endpoint, keys or other settings are missing or unusable."""


class TransportError(ZigzagError):
    """A connection couldn't be made, broke or timed out."""


class OutcomeUnknownError(TransportError):
    """A write was sent and its reply lost, so it may have taken effect. Read the object to find out."""


class ProtocolError(ZigzagError):
    """The reply isn't one that a coordinator gives. Check the endpoint, and any proxy before it."""


class ChecksumError(ZigzagError):
    """The bytes that arrived aren't the bytes that were sent."""


class SourceChangedError(ZigzagError):
    """The file changed while it was being uploaded. Nothing was stored."""


class ObjectChangedError(ZigzagError):
    """A download broke, and the object was replaced or deleted before it could resume."""


class InvalidRequestError(ZigzagError):
    """A name, a key or another argument is malformed or past a limit."""


class MalformedPolicyError(InvalidRequestError):
    """The policy has something that the store doesn't evaluate. The bucket keeps the one that it had."""


class UnauthorizedError(ZigzagError):
    """The access key or the secret key is wrong."""


class KeyExpiredError(UnauthorizedError):
    """The key's time is up."""


class AccessDeniedError(ZigzagError):
    """The key may not do this."""


class ObjectLockedError(AccessDeniedError):
    """The version's retention or legal hold forbids this."""


class QuotaExceededError(AccessDeniedError):
    """The write would take the bucket past its quota."""


class NotFoundError(ZigzagError):
    """What the call names doesn't exist."""


class NoSuchBucketError(NotFoundError):
    """The bucket doesn't exist."""


class NoSuchKeyError(NotFoundError):
    """The bucket exists, but has no such object."""


class NoSuchVersionError(NotFoundError):
    """The object has no version with this id, or that is a delete marker."""


class ConflictError(ZigzagError):
    """The store's present state doesn't allow the call."""


class BucketNotEmptyError(ConflictError):
    """A bucket can be deleted only after its objects."""


class PreconditionFailedError(ZigzagError):
    """`if_match` or `if_none_match` didn't hold, and nothing was changed."""


class NotModifiedError(ZigzagError):
    """The object still has the ETag that the read gave as `if_none_match`."""


class InvalidRangeError(ZigzagError):
    """The range starts past the object's end."""


class UnavailableError(ZigzagError):
    """The same call may succeed once nodes come back or the load drops."""


class MasterKeyUnavailableError(UnavailableError):
    """The coordinator lacks the master key, and will until someone puts its file back."""


class InsufficientStorageError(ZigzagError):
    """The cluster is full."""


class ServerError(ZigzagError):
    """The coordinator failed in a way it didn't foresee. Its log has the cause, under `request_id`."""


class DecryptionError(ServerError):
    """The object's stored bytes aren't those that were encrypted."""
