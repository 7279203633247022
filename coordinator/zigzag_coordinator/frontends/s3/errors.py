"""The failures that only S3 has, and S3's form of them all."""

from collections.abc import Iterable
from urllib.parse import quote

from starlette.responses import Response
from starlette.types import Scope

from zigzag_common.errors import ServiceError
from zigzag_common.runtime.logs import request_id
from zigzag_coordinator.errors import DeleteMarkerError, NoSuchKeyError
from zigzag_coordinator.frontends.http import error_headers
from zigzag_coordinator.frontends.s3 import replies

# Where S3 calls one of our failures something else, or gives it another status.
_RENAMED = {
    "Conflict": (409, "OperationAborted"),
    "DeleteMarker": (405, "MethodNotAllowed"),
    "EntityTooLarge": (400, "EntityTooLarge"),
    "InvalidKey": (400, "KeyTooLongError"),
    "KeyExpired": (403, "InvalidAccessKeyId"),
    "ObjectLocked": (403, "AccessDenied"),
    "RequestTimeout": (400, "RequestTimeout"),
    "Unavailable": (503, "ServiceUnavailable"),
}


class InvalidUriError(ServiceError):
    status, code = 400, "InvalidURI"


class InvalidWriteOffsetError(ServiceError):
    status, code = 400, "InvalidWriteOffset"


class MalformedXmlError(ServiceError):
    status, code = 400, "MalformedXML"


class MessageTooLongError(ServiceError):
    status, code = 400, "MaxMessageLengthExceeded"


class MalformedFormError(ServiceError):
    status, code = 400, "MalformedPOSTRequest"


class FormTooLongError(ServiceError):
    status, code = 400, "MaxPostPreDataLengthExceeded"


class InvalidFormPolicyError(ServiceError):
    status, code = 400, "InvalidPolicyDocument"


class MalformedAclError(ServiceError):
    status, code = 400, "MalformedACLError"


class UnknownEmailError(ServiceError):
    status, code = 400, "UnresolvableGrantByEmailAddress"


class InvalidStorageClassError(ServiceError):
    status, code = 400, "InvalidStorageClass"


class InvalidCipherError(ServiceError):
    status, code = 400, "InvalidEncryptionAlgorithmError"


class MalformedTrailerError(ServiceError):
    status, code = 400, "MalformedTrailerError"


class InvalidDigestError(ServiceError):
    status, code = 400, "InvalidDigest"


class PayloadMismatchError(ServiceError):
    status, code = 400, "XAmzContentSHA256Mismatch"


class MalformedAuthorizationError(ServiceError):
    status, code = 400, "AuthorizationHeaderMalformed"


class MalformedPresignedUrlError(ServiceError):
    status, code = 400, "AuthorizationQueryParametersError"


class InvalidCopyRangeError(ServiceError):
    status, code = 400, "InvalidRange"


class UnknownAccessKeyError(ServiceError):
    status, code = 403, "InvalidAccessKeyId"


class SignatureMismatchError(ServiceError):
    status, code = 403, "SignatureDoesNotMatch"


class ClockSkewError(ServiceError):
    status, code = 403, "RequestTimeTooSkewed"


class CorsRefusedError(ServiceError):
    status, code = 403, "AccessForbidden"


class NoLockError(ServiceError):
    status, code = 404, "NoSuchObjectLockConfiguration"


class NoSettingError(ServiceError):
    """Each of a bucket's settings has a code of its own for being absent."""

    status, code = 404, "NoSuchSetting"

    def __init__(self, code: str, what: str) -> None:
        super().__init__(f"The bucket has no {what}.")
        self.setting_code = code


class MethodNotAllowedError(ServiceError):
    status, code = 405, "MethodNotAllowed"

    def __init__(self, message: str, allowed: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.allowed = sorted(allowed)


class BucketExistsError(ServiceError):
    status, code = 409, "BucketAlreadyExists"


class MissingLengthError(ServiceError):
    status, code = 411, "MissingContentLength"


class UnsupportedError(ServiceError):
    status, code = 501, "NotImplemented"

    def __init__(self, what: str) -> None:
        super().__init__(f"This store doesn't implement {what}.")


def status_and_code(error: ServiceError) -> tuple[int, str]:
    if isinstance(error, NoSettingError):
        return error.status, error.setting_code
    return _RENAMED.get(error.code, (error.status, error.code))


def render_error(error: ServiceError, scope: Scope) -> Response:
    (status, code), headers = status_and_code(error), error_headers(error)
    if code == "RequestTimeout":  # What is left of the body must not be taken for the next request.
        headers["connection"] = "close"
    if isinstance(error, MethodNotAllowedError):
        headers["allow"] = ", ".join(error.allowed)
    if isinstance(error, NoSuchKeyError | DeleteMarkerError):
        headers |= replies.version_headers(error.marker) | {replies.MARKER_HEADER: "true" if error.marker else "false"}
    if status == 304:
        return replies.finish(Response(status_code=304, headers=headers), scope)
    resource = quote(scope["raw_path"], safe="/%")
    fields = {"Code": code, "Message": str(error), "Resource": resource, "RequestId": request_id.get()}
    return replies.finish(replies.document("Error", fields, status, headers, namespace=None), scope)
