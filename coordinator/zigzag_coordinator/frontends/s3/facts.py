"""What a policy's conditions see of an S3 request. Each value is in the one spelling that its handler acts on."""

from collections.abc import Callable
from urllib.parse import unquote

from zigzag_coordinator.frontends.access.conditions import HEADERS, Facts, precondition_facts
from zigzag_coordinator.frontends.s3.request import S3Request

_SPELLINGS: dict[str, Callable[[str], str]] = {
    "x-amz-acl": str.lower,
    "x-amz-storage-class": str.upper,
    "x-amz-metadata-directive": str.upper,
    "x-amz-copy-source": lambda source: unquote(source.encode("latin-1")).removeprefix("/"),
}


def header_facts(request: S3Request) -> dict[str, list[str]]:
    given = {name: request.headers.get(name) for name in HEADERS}
    return {f"s3:{name}": [_SPELLINGS.get(name, str)(value)] for name, value in given.items() if value}


def facts_of(request: S3Request) -> Facts:
    listing = {f"s3:{name}": [value] for name in ("delimiter", "max-keys") if (value := request.query.get(name))}
    return header_facts(request) | precondition_facts(request.headers) | listing
