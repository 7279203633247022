"""An object's attributes, from and to S3's headers."""

import re
from base64 import b64encode
from contextlib import suppress
from email.errors import HeaderParseError
from email.header import decode_header, make_header

from starlette.datastructures import Headers

from zigzag_coordinator.catalog.records import DEFAULT_CONTENT_TYPE, DEFAULT_STORAGE_CLASS, Attributes
from zigzag_coordinator.catalog.sharing import Acl
from zigzag_coordinator.frontends.http import from_header, prefixed_headers, to_header
from zigzag_coordinator.frontends.s3.errors import InvalidStorageClassError, UnsupportedError
from zigzag_coordinator.objects.limits import CONTROL

CONTENT_HEADERS = ("cache-control", "content-disposition", "content-encoding", "content-language", "expires")
STORAGE_CLASS_HEADER = "x-amz-storage-class"

# At Amazon these differ only in their price. Here they are labels.
_STORAGE_CLASSES = ("STANDARD", "REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR")
_ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")
_METADATA_PREFIX = "x-amz-meta-"
_ENCODED_WORDS = re.compile(r"(=\?utf-8\?[bq]\?[!->@-~]*\?= ?)+", re.IGNORECASE | re.ASCII)


def parse_attributes(headers: Headers, tags: dict[str, str], acl: Acl) -> Attributes:
    kept = {name: from_header(name, ",".join(headers.getlist(name))) for name in CONTENT_HEADERS}
    codings = kept["content-encoding"].split(",")
    kept["content-encoding"] = ",".join(each for each in codings if each.strip().lower() != "aws-chunked").strip()
    return Attributes(
        from_header("content-type", headers.get("content-type") or DEFAULT_CONTENT_TYPE),
        {name: _decode_words(value) for name, value in prefixed_headers(headers, _METADATA_PREFIX).items()},
        {name: value for name, value in kept.items() if value},
        tags,
        acl,
        _parse_storage_class(headers.get(STORAGE_CLASS_HEADER) or DEFAULT_STORAGE_CLASS),
    )


def attribute_headers(attributes: Attributes) -> dict[str, str]:
    headers = {name: to_header(value) for name, value in attributes.headers.items()}
    for name, value in attributes.metadata.items():
        # As S3 does, in RFC 2047's words: its SDKs can neither read nor send anything but ASCII.
        headers[_METADATA_PREFIX + name] = (
            value if value.isascii() else f"=?UTF-8?B?{b64encode(value.encode()).decode()}?="
        )
    if attributes.tags:
        headers["x-amz-tagging-count"] = str(len(attributes.tags))
    if attributes.storage_class != DEFAULT_STORAGE_CLASS:
        headers[STORAGE_CLASS_HEADER] = attributes.storage_class
    return headers


def _parse_storage_class(given: str) -> str:
    if (name := given.upper()) in _ARCHIVES:
        raise UnsupportedError(f"the storage class {name}, whose objects must be restored before they are read")
    if name not in _STORAGE_CLASSES:
        raise InvalidStorageClassError(f"{given[:80]!r} isn't one of the classes {', '.join(_STORAGE_CLASSES)}.")
    return name


def _decode_words(value: str) -> str:
    """Undo RFC 2047's encoding, but only of text that would get it again on its way out."""
    if _ENCODED_WORDS.fullmatch(value):
        with suppress(HeaderParseError, ValueError):
            text = str(make_header(decode_header(value)))
            if not text.isascii() and not CONTROL.search(text) and text == text.strip():
                return text
    return value
