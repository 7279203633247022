"""Writes S3's XML, and the headers that every reply has."""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from starlette.responses import Response
from starlette.types import Scope

from zigzag_common.runtime.logs import request_id

# An element's children by name. A list repeats its element, and None leaves it out.
Fields = Mapping[str, "Value"]


class Mixed(tuple[tuple[str, Fields], ...]):
    """Elements of several names, whose order matters. Each brings its own name, and any attributes after that."""

    __slots__ = ()


Value = str | int | Fields | list[str] | list[Fields] | Mixed | None

OWNER: Fields = {"ID": "zigzag", "DisplayName": "zigzag"}  # Keys are not accounts: the cluster owns everything.
MARKER_HEADER = "x-amz-delete-marker"

_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
_MORE_HEADERS = "s3.reply_headers"
# A parser would turn a bare CR into LF. XML 1.0 has no way to write most other control characters, so they go as S3
# sends them, as references: a strict client then fails, instead of acting on a key that doesn't exist.
_SPECIAL = re.compile(r'[&<>"\x00-\x1f\x7f\x85\u2028\ufffe\uffff]')
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}


def document(
    root: str,
    content: Fields | str,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    namespace: str | None = _NAMESPACE,
) -> Response:
    opening = f'<{root} xmlns="{namespace}">' if namespace else f"<{root}>"
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n{opening}{_content(content)}</{root}>'
    return Response(text, status, headers, media_type="application/xml")


def timestamp(seconds: float) -> str:
    """In whole seconds, as Last-Modified is. Sync tools compare the two."""
    return fine_timestamp(int(seconds))


def fine_timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def version_headers(version_id: str | None, name: str = "x-amz-version-id") -> dict[str, str]:
    return {name: version_id} if version_id else {}


def quoted(etag: str) -> str:
    return f'"{etag}"'


def add_to_reply(scope: Scope, headers: Mapping[str, str]) -> None:
    """Have these headers sent whether the request succeeds or fails."""
    scope.setdefault(_MORE_HEADERS, {}).update(headers)


def finish(response: Response, scope: Scope) -> Response:
    response.headers.update({"x-amz-request-id": request_id.get(), **scope.get(_MORE_HEADERS, {})})
    return response


def _content(value: str | int | Fields) -> str:
    if isinstance(value, str):
        return _SPECIAL.sub(lambda match: _ENTITIES.get(match[0]) or f"&#x{ord(match[0]):x};", value)
    return str(value).lower() if isinstance(value, int) else "".join(_elements(value))


def _elements(fields: Fields) -> Iterator[str]:
    for name, value in fields.items():
        if isinstance(value, Mixed):
            yield from (f"<{own}>{_content(each)}</{own.partition(' ')[0]}>" for own, each in value)
            continue
        for each in value if isinstance(value, list) else [value]:
            if each is not None:
                yield f"<{name}>{_content(each)}</{name}>"
