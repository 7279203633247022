"""What the routes that name one object share. They read the key from the raw path, so FastAPI doesn't know of it."""

import re
from typing import Any

from fastapi import Request

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.access.permits import Permit

BYTES = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}

_RAW_NAMES = re.compile(rb"/v1/buckets/([^/]*)/(\w+)/(.*)", re.DOTALL)


def names(request: Request) -> tuple[str, str]:
    if (match := _RAW_NAMES.fullmatch(request.scope["raw_path"])) is None:
        raise InvalidArgumentError("Only the key may be percent-encoded in this path.")
    if match[2] == b"objects" and request.scope["query_string"] and "version_id" in request.query_params:
        raise InvalidArgumentError("A version is at /v1/buckets/{bucket}/versions/{key}?version_id=, not at /objects/.")
    return http.decode_key(match[1]), http.decode_key(match[3])


def documented(*headers: str, body: bool = False, tag: str = "objects") -> dict[str, Any]:
    """Tells OpenAPI of what the handler reads for itself."""
    text = {"schema": {"type": "string"}}
    parameters = [{"name": name, "in": "path", "required": True, **text} for name in ("bucket", "key")]
    parameters += [{"name": name, "in": "header", **text} for name in headers]
    return {"tags": [tag], "openapi_extra": {"parameters": parameters, **({"requestBody": BYTES} if body else {})}}


def permit_of(request: Request) -> Permit:
    permit: Permit = request.scope["permit"]
    return permit
