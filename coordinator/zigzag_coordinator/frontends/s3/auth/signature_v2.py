"""AWS Signature Version 2, with which boto3 still presigns URLs unless it is told otherwise. No I/O."""

import hmac
from base64 import b64encode
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.errors import AccessDeniedError
from zigzag_coordinator.frontends.http import join_repeated, parse_date, to_header
from zigzag_coordinator.frontends.s3.auth.signature_v4 import (
    PAYLOAD_HEADER,
    UNSIGNED_PAYLOAD,
    check_skew,
    mismatch,
    same_signature,
)
from zigzag_coordinator.frontends.s3.request import AMZ, S3Request, parse_count

SCHEME = "AWS "

# The query parameters that a signature covers, beside the `response-` ones. Every one that changes what a write does is
# among them, or else is refused.
_SIGNED_PARAMETERS = frozenset(
    {
        *("accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle", "location", "logging"),
        *("metrics", "notification", "object-lock", "partNumber", "policy", "replication", "requestPayment"),
        *("restore", "select", "select-type", "storageClass", "tagging", "torrent", "uploadId", "uploads"),
        *("versionId", "versioning", "versions", "website"),
    }
)
# These came later, and clients differ in whether they sign them. A presigned write must, or any PUT URL would do.
_LATER_PARAMETERS = frozenset({"encryption", "legal-hold", "ownershipControls", "publicAccessBlock", "retention"})


@dataclass(frozen=True, slots=True)
class ClaimV2:
    """What a request says of its signature."""

    access_key: str
    signature: str
    expires_at: int | None  # Of a presigned URL.
    payload: str

    @classmethod
    def from_header(cls, request: S3Request) -> Self:
        access_key, colon, signature = request.sent_headers["authorization"].removeprefix(SCHEME).partition(":")
        if not colon:
            raise InvalidArgumentError("The Authorization header must be `AWS KEY:SIGNATURE`.")
        return cls(access_key, signature, None, request.headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD))

    @classmethod
    def from_query(cls, request: S3Request) -> Self:
        query = request.query
        if not {"AWSAccessKeyId", "Signature", "Expires"} <= query.keys():
            raise AccessDeniedError("A presigned URL needs AWSAccessKeyId, Signature and Expires.")
        payload = request.headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD)
        return cls(query["AWSAccessKeyId"], query["Signature"], parse_count("Expires", query["Expires"]), payload)

    def verify(self, request: S3Request, secret_key: str, now: float) -> None:
        headers = join_repeated(request.headers)
        lines = [request.method, headers.get("content-md5", ""), headers.get("content-type", "")]
        lines.append(self._checked_time(headers, now))
        lines += [f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith(AMZ)]
        resources = _resources(request, _SIGNED_PARAMETERS | _LATER_PARAMETERS)
        if self.expires_at is None or request.method in ("GET", "HEAD"):
            resources += _resources(request, _SIGNED_PARAMETERS)
        for resource in dict.fromkeys(resources):
            digest = hmac.digest(secret_key.encode(), "\n".join([*lines, resource]).encode("latin-1"), "sha1")
            if same_signature(b64encode(digest).decode(), self.signature):
                return
        raise mismatch()

    def _checked_time(self, headers: dict[str, str], now: float) -> str:
        """The line that stands for the time."""
        if self.expires_at is not None:
            if now > self.expires_at:
                raise AccessDeniedError("Request has expired")
            return str(self.expires_at)
        if (signed_at := parse_date(headers.get("x-amz-date", headers.get("date")))) is None:
            raise AccessDeniedError("A signed request needs a valid X-Amz-Date or Date header.")
        check_skew(signed_at, now)
        return "" if "x-amz-date" in headers else headers["date"]


def _resources(request: S3Request, covered: frozenset[str]) -> list[str]:
    """The ways in which a client may have written what the request is about."""
    signed = sorted(item for item in request.query.items() if item[0] in covered or item[0].startswith("response-"))
    query = to_header("&".join(f"{name}={value}" if value else name for name, value in signed))
    start = f"/{request.bucket}" if request.virtual_host else ""
    paths = [start + request.raw_path.decode(), start + quote(request.path)]
    if request.bucket and not request.key:
        paths = [f"/{quote(request.bucket)}", f"/{quote(request.bucket)}/"]
    return [f"{path}?{query}" if query else path for path in paths]
