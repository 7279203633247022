"""An S3 request, taken apart: its bucket and key, its query and its headers."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self
from urllib.parse import parse_qsl, unquote_to_bytes

from starlette.datastructures import Headers
from starlette.types import Scope

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.frontends.http import check_query, parse_date, to_header
from zigzag_coordinator.frontends.s3.errors import InvalidUriError
from zigzag_coordinator.objects.limits import CONTROL

AMZ = "x-amz-"
HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)

# JavaScript's SDK puts the CRC of an empty body in each PUT URL that it presigns, and S3 lets any body through.
_PLACEHOLDER = ("x-amz-checksum-crc32", "AAAAAA==")
_V2_HOISTED = ("content-md5", "content-type")
_COUNT = re.compile(r"[0-9]{1,18}")


@dataclass(frozen=True, slots=True)
class S3Request:
    method: str
    raw_path: bytes
    path: str
    virtual_host: bool
    bucket: str  # Empty for a request about all buckets.
    key: str  # Empty for a request about a bucket.
    query: Mapping[str, str]
    sent_headers: Headers
    headers: Headers  # With those that a presigned URL carries in its query.

    @classmethod
    def parse(cls, scope: Scope, domain: str | None) -> Self:
        try:
            path = unquote_to_bytes(scope["raw_path"]).decode()
        except UnicodeDecodeError:
            raise InvalidUriError("The path isn't UTF-8.") from None
        host_bucket = bucket_of_host(scope, domain)
        bucket, _, key = (host_bucket + path if host_bucket else path[1:]).partition("/")
        if not path.startswith("/") or (not bucket and path != "/"):
            raise InvalidUriError("The path must be /, /bucket or /bucket/key.")
        query, sent = _parse_query(scope["query_string"]), Headers(raw=list(scope["headers"]))
        headers = Headers(raw=sent.raw + _hoisted(query, sent))
        return cls(scope["method"], scope["raw_path"], path, bool(host_bucket), bucket, key, query, sent, headers)

    @property
    def version_id(self) -> str | None:
        return self.query.get("versionId")

    def flag(self, header: str) -> bool:
        if (value := self.headers.get(header, "").lower()) not in ("true", "false", ""):
            raise InvalidArgumentError(f"{header} must be true or false.")
        return value == "true"

    def count(self, name: str, default: int) -> int:
        """A query parameter that is a whole number."""
        return parse_count(name, self.query[name]) if self.query.get(name) else default

    def header_count(self, name: str) -> int | None:
        return parse_count(name, self.headers[name]) if name in self.headers else None


def bucket_of(scope: Scope, domain: str | None) -> str:
    """Whatever else is wrong with the request."""
    path: str = scope["path"]
    return bucket_of_host(scope, domain) or path[1:].partition("/")[0]


def bucket_of_host(scope: Scope, domain: str | None) -> str | None:
    if not domain:
        return None
    host, suffix = Headers(scope=scope).get("host", "").partition(":")[0].lower().rstrip("."), f".{domain.lower()}"
    return host.removesuffix(suffix) if host.endswith(suffix) and "/" not in host else None


def parse_count(name: str, text: str) -> int:
    if not _COUNT.fullmatch(text):
        raise InvalidArgumentError(f"{name} must be a whole number, not {text[:80]!r}.")
    return int(text)


def parse_time(text: str) -> float:
    """SDKs differ in whether they write a time as HTTP does or as ISO 8601 does."""
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if (seconds := parse_date(text)) is None:
        raise InvalidArgumentError(f"{text[:80]!r} isn't a time.")
    return seconds


def as_header(name: str, text: str) -> str:
    """Text from a query or a document, made fit for a header."""
    if CONTROL.search(text):
        raise InvalidArgumentError(f"{name[:80]!r} can't have a control character.")
    return to_header(text.strip(" \t"))


def _parse_query(raw: bytes) -> dict[str, str]:
    check_query(raw)
    query: dict[str, str] = {}
    for name, value in parse_qsl(raw.decode(errors="replace"), keep_blank_values=True):
        if name in query:
            raise InvalidArgumentError(f"The query parameter {name[:80]!r} is given twice.")
        query[name] = value
    return query


def _hoisted(query: Mapping[str, str], sent: Headers) -> list[tuple[bytes, bytes]]:
    hoisted = []
    for given, value in query.items():
        name = given.lower()
        is_header = name.startswith(AMZ) or (name in _V2_HOISTED and "Signature" in query)
        if (
            is_header
            and given.isascii()
            and name not in sent
            and not ((name, value) == _PLACEHOLDER and "X-Amz-Signature" in query)
        ):
            if not HEADER_NAME.fullmatch(name):
                raise InvalidArgumentError(f"{given[:80]!r} can't name a header.")
            hoisted.append((name.encode(), as_header(name, value).encode("latin-1")))
    return hoisted
