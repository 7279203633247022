"""The parts of HTTP that both APIs speak alike: paths, conditions, ranges, caching and replies with an object."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime
from typing import Self
from urllib.parse import unquote_to_bytes

from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError, ServiceError
from zigzag_common.server.bodies import StreamedResponse
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.errors import DeleteMarkerError, InvalidKeyError, InvalidRangeError, NotModifiedError
from zigzag_coordinator.objects.conditions import ByteRange, Conditions
from zigzag_coordinator.objects.service import Download

# A stored page must not run with the rights of this origin, which is the console's too.
_INERT = {"content-security-policy": "sandbox", "x-content-type-options": "nosniff"}
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
# Valid, but not what we serve: another unit, or several ranges. RFC 9110 has those get the whole object.
_OTHER_RANGES = re.compile(r"(?!bytes=)[\w.+-]+=.+|bytes=(\d+-\d*|-\d+)([ \t]*,[ \t]*(\d+-\d*|-\d+))+", re.IGNORECASE)
_FRESHNESS_HEADERS = ("cache-control", "expires")

NO_STORE = {"cache-control": "no-store"}
# Told nothing, a cache guesses how long a reply stays fresh, and shares any that was asked for without `Authorization`.
ASK_EACH_TIME = {"cache-control": "no-cache"}
PRIVATE = {"cache-control": "private, no-cache"}


class _StillCurrentError(NotModifiedError):
    def __init__(self, etag: str, headers: Mapping[str, str]) -> None:
        super().__init__(etag)
        self.headers = headers


def decode_key(raw: bytes) -> str:
    """Percent-decode strictly. The server's own decoding would turn different bad keys into one."""
    try:
        return unquote_to_bytes(raw).decode()
    except UnicodeDecodeError:
        raise InvalidKeyError("The key isn't UTF-8.") from None


def check_query(raw: bytes) -> None:
    """The server's own decoding would replace bad bytes, and so answer a question that wasn't asked."""
    for parameter in raw.split(b"&"):
        try:
            unquote_to_bytes(parameter).decode()
        except UnicodeDecodeError:
            name = parameter.partition(b"=")[0][:80].decode(errors="replace")
            raise InvalidArgumentError(f"The query parameter {name!r} isn't UTF-8.") from None


def client_scheme(request: Request) -> str:
    """A proxy may have ended the TLS. Anyone can say so, but it changes only the links and cookies that they get."""
    forwarded = request.headers.get("x-forwarded-proto", "").partition(",")[0].strip().lower()
    return "https" if "https" in (forwarded, request.scope["scheme"]) else "http"


def from_header(name: str, value: str) -> str:
    """Header values arrive as Latin-1, whatever they were; ours are UTF-8."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError:
        raise InvalidArgumentError(f"The header {name} isn't UTF-8.") from None


def to_header(text: str) -> str:
    return text.encode().decode("latin-1")


def join_repeated(headers: Headers) -> dict[str, str]:
    values = defaultdict[str, list[str]](list)
    for name, value in headers.items():
        values[name].append(value)
    return {name: ",".join(found) for name, found in values.items()}


def prefixed_headers(headers: Headers, prefix: str) -> dict[str, str]:
    """The headers with this prefix, without it. Repeated ones are joined with commas."""
    found = {name: value for name, value in join_repeated(headers).items() if name.startswith(prefix)}
    return {name.removeprefix(prefix): from_header(name, value) for name, value in found.items()}


def parse_conditions(headers: Headers, prefix: str = "") -> Conditions:
    return Conditions(
        _parse_etags(headers.getlist(f"{prefix}if-match"), weak=False),
        _parse_etags(headers.getlist(f"{prefix}if-none-match"), weak=True),
        parse_date(headers.get(f"{prefix}if-modified-since")),
        parse_date(headers.get(f"{prefix}if-unmodified-since")),
    )


def parse_range(value: str) -> ByteRange:
    if match := _RANGE.fullmatch(value.strip()):
        first, last = (int(digits) if digits else None for digits in match.groups())
        if (last is not None) if first is None else (last is None or first <= last):
            return ByteRange(first, last)
    raise InvalidArgumentError(f"{value[:80]!r} isn't one range. Send bytes=first-last, bytes=first- or bytes=-count.")


def parse_date(value: str | None) -> float | None:
    """None for a date that can't be read, which RFC 9110 says to ignore."""
    if value:
        with suppress(ValueError, OverflowError):
            date = parsedate_to_datetime(value)
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    return None


@dataclass(frozen=True, slots=True)
class ReadRequest:
    """What a GET or a HEAD asks for."""

    conditions: Conditions
    byte_range: ByteRange | None = None
    if_range: str | None = None

    @classmethod
    def parse(cls, headers: Headers) -> Self:
        asked = headers.get("range")
        byte_range = None if asked is None or _OTHER_RANGES.fullmatch(asked) else parse_range(asked)
        return cls(parse_conditions(headers), byte_range, headers.get("if-range"))

    def is_partial(self, stored: StoredObject) -> bool:
        unchanged = self.if_range in (None, f'"{stored.etag}"') or parse_date(self.if_range) == int(stored.modified_at)
        return self.byte_range is not None and unchanged

    def choose(self, stored: StoredObject) -> range:
        self.conditions.check_read(stored)
        return (
            self.byte_range.resolve(stored.size) if self.byte_range and self.is_partial(stored) else range(stored.size)
        )


def validators(stored: StoredObject) -> dict[str, str]:
    return {"etag": f'"{stored.etag}"', "last-modified": formatdate(int(stored.modified_at), usegmt=True)}


def freshness(headers: Mapping[str, str]) -> dict[str, str]:
    """Those that tell a cache how long it may use its copy."""
    return {name: headers[name] for name in _FRESHNESS_HEADERS if name in headers}


def stored_freshness(stored: StoredObject) -> dict[str, str]:
    return {name: to_header(value) for name, value in freshness(stored.attributes.headers).items()}


@contextmanager
def renewing(stored: StoredObject, caching: Mapping[str, str]) -> Iterator[None]:
    """Gives a 304 that is raised inside what a 200 would have told a cache, which renews its copy by that."""
    try:
        yield
    except NotModifiedError:
        raise _StillCurrentError(stored.etag, {**validators(stored), **caching}) from None


def object_headers(stored: StoredObject, span: range, partial: bool) -> dict[str, str]:
    headers = {
        "content-length": str(len(span)),
        "content-type": to_header(stored.attributes.content_type),
        **validators(stored),
        "accept-ranges": "bytes",
        **_INERT,
    }
    if partial:
        headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{stored.size}"
    return headers


async def download_response(download: Download, status: int, headers: Mapping[str, str]) -> Response:
    if len(download.first) < len(download.span):
        return StreamedResponse(download.first, download.rest, status, headers)
    await download.rest.aclose()
    return Response(download.first, status, headers)


def error_headers(error: ServiceError) -> dict[str, str]:
    """The headers that HTTP asks for with this status."""
    if isinstance(error, _StillCurrentError):
        return dict(error.headers)
    if isinstance(error, NotModifiedError):
        return {"etag": f'"{error.etag}"'}
    if isinstance(error, DeleteMarkerError):
        return NO_STORE | {"allow": "DELETE", "last-modified": formatdate(int(error.modified_at), usegmt=True)}
    if isinstance(error, InvalidRangeError):
        return NO_STORE | {"content-range": f"bytes */{error.size}"}
    return NO_STORE | ({"retry-after": "1"} if error.status == 503 else {})


def _parse_etags(lines: list[str], weak: bool) -> frozenset[str] | None:
    """Quotes are optional, since people leave them out. A weak tag counts only where `weak` comparison is allowed."""
    if not lines:
        return None
    tags = (tag.strip() for line in lines for tag in line.split(","))
    return frozenset((tag.removeprefix("W/") if weak else tag).strip('"') for tag in tags)
