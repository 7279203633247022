"""Arguments to paths and headers, and replies to results and errors. No I/O."""

import re
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import TypeVar
from urllib.parse import quote, urlencode

import httpx
from pydantic import BaseModel, ValidationError

from zigzag_client import _errors as errors
from zigzag_client.models import (
    CHECKSUM_HEADER,
    ENCRYPTION_HEADER,
    LEGAL_HOLD_HEADER,
    METADATA_HEADER_PREFIX,
    REQUEST_ID_HEADER,
    RETENTION_HEADER,
    VERSION_HEADER,
    ErrorBody,
    ObjectInfo,
    Retention,
)

Model = TypeVar("Model", bound=BaseModel)

_ERROR_CODE_HEADER = "x-zigzag-error"
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_UNSENDABLE_IN_HEADER = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]|^ | $")
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")

_ERRORS_BY_CODE: dict[str | None, type[errors.ZigzagError]] = {
    "BadDigest": errors.ChecksumError,
    "BucketNotEmpty": errors.BucketNotEmptyError,
    "NoSuchBucket": errors.NoSuchBucketError,
    "NoSuchKey": errors.NoSuchKeyError,
    "NoSuchVersion": errors.NoSuchVersionError,
    "DeleteMarker": errors.NoSuchVersionError,
    "ObjectLocked": errors.ObjectLockedError,
    "MalformedPolicy": errors.MalformedPolicyError,
    "KeyExpired": errors.KeyExpiredError,
    "QuotaExceeded": errors.QuotaExceededError,
    "MasterKeyUnavailable": errors.MasterKeyUnavailableError,
    "DecryptionFailed": errors.DecryptionError,
}
_ERRORS_BY_STATUS: dict[int, type[errors.ZigzagError]] = {
    304: errors.NotModifiedError,
    400: errors.InvalidRequestError,
    401: errors.UnauthorizedError,
    403: errors.AccessDeniedError,
    404: errors.NotFoundError,
    408: errors.TransportError,
    409: errors.ConflictError,
    412: errors.PreconditionFailedError,
    413: errors.InvalidRequestError,
    416: errors.InvalidRangeError,
    429: errors.UnavailableError,
    502: errors.UnavailableError,
    503: errors.UnavailableError,
    504: errors.UnavailableError,
    507: errors.InsufficientStorageError,
}


def bucket_path(bucket: str) -> str:
    # Servers route on the decoded path, so even an encoded slash would make this name some other resource.
    if not bucket or "/" in bucket:
        raise errors.InvalidRequestError(f"{bucket!r} isn't a bucket name: it is empty or has a slash.")
    return f"/v1/buckets/{_path_component(bucket)}"


def object_path(bucket: str, key: str, resource: str = "objects") -> str:
    if not key:
        raise errors.InvalidRequestError("A key can't be empty.")
    return f"{bucket_path(bucket)}/{resource}/{_path_component(key)}"


def version_target(bucket: str, key: str, version_id: str | None, **more: str | None) -> str:
    """The object itself, without an id."""
    if version_id is None:
        return object_path(bucket, key)
    return object_path(bucket, key, "versions") + query(version_id=version_id, **more)


def node_path(name: str) -> str:
    if not name:
        raise errors.InvalidRequestError("A node's name can't be empty.")
    return f"/v1/cluster/nodes/{_path_component(name)}"


def key_path(access_key: str) -> str:
    if not access_key:
        raise errors.InvalidRequestError("An access key can't be empty.")
    return f"/v1/keys/{_path_component(access_key)}"


def query(**parameters: str | int | None) -> str:
    given = {name: _utf8(str(value)) for name, value in parameters.items() if value is not None}
    return f"?{urlencode(given, quote_via=quote)}"


def _path_component(text: str) -> str:
    """Encode slashes and dots too, so that nothing on the way can take part of a key for `..` and fold it."""
    return quote(_utf8(text), safe="").replace(".", "%2E")


def _utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise errors.InvalidRequestError(f"{text!r} isn't valid UTF-8.") from None


def condition_headers(if_match: str | None, if_none_match: str | None) -> dict[str, str]:
    etags = {"if-match": if_match, "if-none-match": if_none_match}
    return {name: _quote_etag(etag) for name, etag in etags.items() if etag is not None}


def _quote_etag(etag: str) -> str:
    return etag if etag == "*" else '"' + _header_value("The ETag", etag.strip('"')) + '"'


def description_headers(content_type: str | None, metadata: Mapping[str, str] | None) -> dict[str, str]:
    headers = {"content-type": _header_value("The content type", content_type)} if content_type else {}
    for name, value in (metadata or {}).items():
        header = METADATA_HEADER_PREFIX + name.lower()
        if not _HEADER_NAME.fullmatch(name):
            raise errors.InvalidRequestError(f"The metadata name {name!r} isn't fit to be an HTTP header's name.")
        if header in headers:
            raise errors.InvalidRequestError(f"The metadata name {name!r} is given twice: case doesn't count.")
        headers[header] = _header_value(f"The metadata value of {name!r}", value)
    return headers


def encryption_headers(encrypt: bool) -> dict[str, str]:
    return {ENCRYPTION_HEADER: "master-key"} if encrypt else {}


def _header_value(subject: str, value: str) -> str:
    if _UNSENDABLE_IN_HEADER.search(value):
        raise errors.InvalidRequestError(f"{subject} must be UTF-8 with no control characters or spaces at its ends.")
    return value


def range_headers(offset: int, length: int | None) -> dict[str, str]:
    if length is None:
        return {"range": f"bytes={offset}-" if offset > 0 else f"bytes={offset}"} if offset else {}
    if offset < 0:
        raise errors.InvalidRequestError("A negative offset reads to the object's end, so it takes no length.")
    if length < 1:
        raise errors.InvalidRequestError(f"A range's length must be 1 or more, not {length}.")
    return {"range": f"bytes={offset}-{offset + length - 1}"}


def json_body(model: type[BaseModel], **fields: object) -> bytes:
    try:
        return model(**fields).model_dump_json(exclude_unset=True).encode()
    except ValidationError as error:
        problem = error.errors()[0]
        raise errors.InvalidRequestError(f"{problem['input']!r} can't be used: {problem['msg'].lower()}.") from None
    except ValueError:  # From the serializer.
        raise errors.InvalidRequestError("Some text of this request isn't valid UTF-8.") from None


def parse_json(model: type[Model], content: bytes) -> Model:
    try:
        return model.model_validate_json(content)
    except ValidationError as error:
        raise errors.ProtocolError(f"The reply isn't a {model.__name__}. Is the endpoint a coordinator?") from error


def parse_object_headers(key: str, status: int, headers: httpx.Headers) -> tuple[ObjectInfo, range]:
    """The object that a reply to GET or HEAD describes, and which of its bytes the body holds."""
    try:
        if status == httpx.codes.PARTIAL_CONTENT:
            if not (match := _CONTENT_RANGE.fullmatch(headers["content-range"])):
                raise ValueError("content-range")
            first, last, size = map(int, match.groups())
            span, checksum = range(first, last + 1), headers.get(CHECKSUM_HEADER, "")
        else:
            size = int(headers["content-length"])
            span, checksum = range(size), headers[CHECKSUM_HEADER]
        mode, _, until = headers.get(RETENTION_HEADER, "").partition(" ")
        info = ObjectInfo(
            key=key,
            size=size,
            etag=headers["etag"].strip('"'),
            crc64nvme=checksum,
            modified=parsedate_to_datetime(headers["last-modified"]),
            content_type=headers["content-type"],
            metadata={
                name.removeprefix(METADATA_HEADER_PREFIX): value
                for name, value in headers.items()
                if name.startswith(METADATA_HEADER_PREFIX)
            },
            version_id=headers.get(VERSION_HEADER),
            retention=Retention.model_validate({"mode": mode, "until": until}) if mode else None,
            legal_hold=LEGAL_HOLD_HEADER in headers,
            encryption=headers.get(ENCRYPTION_HEADER),
        )
    except (KeyError, ValueError) as error:
        raise errors.ProtocolError(f"The reply for {key!r} has a missing or malformed header: {error}.") from error
    return info, span


def parse_error(request: httpx.Request, status: int, headers: httpx.Headers, content: bytes) -> errors.ZigzagError:
    code: str | None
    try:
        body = ErrorBody.model_validate_json(content)
        code, message = body.code, body.message
    except ValidationError:  # A reply to HEAD, or one from a proxy.
        code = headers.get(_ERROR_CODE_HEADER)
        reason = code or httpx.codes.get_reason_phrase(status)
        message = f"{request.url.netloc.decode()} answered {status} {reason} for {request.url.path}."
    unforeseen = errors.ServerError if status >= 500 else errors.ProtocolError
    kind = _ERRORS_BY_CODE.get(code) or _ERRORS_BY_STATUS.get(status, unforeseen)
    return kind(message, status=status, code=code, request_id=headers.get(REQUEST_ID_HEADER))


def parse_retry_after_s(headers: httpx.Headers) -> float:
    value = headers.get("retry-after", "")
    return float(value) if value.isdecimal() else 0.0
