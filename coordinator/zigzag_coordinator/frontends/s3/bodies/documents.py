"""Reads the XML that clients send. It may have no DTD, and so no entities, and its size is bounded."""

import re
from collections.abc import Collection, Mapping
from typing import TypeVar
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from zigzag_coordinator.frontends.s3.bodies.payload import Payload
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, MessageTooLongError
from zigzag_coordinator.objects.compute import compute

T = TypeVar("T")

SHORT_BYTES = 128 << 10
LONG_BYTES = 4 << 20  # For a list of 1,000 keys or rules, or of 10,000 parts.

_INTEGER = re.compile(r"-?[0-9]{1,18}")
_BYTES_PER_MARK = 20  # A tree of tiny elements takes many times the memory of its text.


async def read_text(payload: Payload, limit_bytes: int) -> bytes:
    too_long = MessageTooLongError(f"This request's body may have {limit_bytes:,} bytes.")
    if (payload.size or 0) > limit_bytes:
        raise too_long
    text = bytearray()
    async for piece in payload.pieces:
        text += piece
        if len(text) > limit_bytes:
            raise too_long
    await compute(len(text), payload.digests.update, text)
    payload.digests.verify()
    return bytes(text)


async def read_document(payload: Payload, root: str, limit_bytes: int) -> Element | None:
    """None if the body is empty."""
    text = await read_text(payload, limit_bytes)
    return await compute(len(text), parse, text, root, limit_bytes) if text else None


def elements(parent: Element, known: Collection[str]) -> dict[str, Element]:
    """Each child. One that is unknown or repeated is refused, since to skip it could change the meaning."""
    found = {child.tag: child for child in parent}
    if len(found) < len(parent) or not found.keys() <= set(known):
        raise MalformedXmlError(f"<{parent.tag}> may hold one each of: {', '.join(known)}.")
    return found


def choice(name: str, text: str | None, meanings: Mapping[str, T]) -> T:
    if (word := (text or "").strip()) not in meanings:
        raise MalformedXmlError(f"<{name}> must be {' or '.join(meanings)}.")
    return meanings[word]


def boolean(name: str, text: str | None) -> bool:
    return text is not None and choice(name, text.lower(), {"true": True, "false": False})


def integer(name: str, text: str | None) -> int | None:
    if text is not None and not _INTEGER.fullmatch(text.strip()):
        raise MalformedXmlError(f"<{name}> must be a whole number.")
    return None if text is None else int(text)


def children(parent: Element, known: Collection[str]) -> dict[str, str]:
    """The text of each of its `elements`."""
    return {name: text_of(child) for name, child in elements(parent, known).items()}


def text_of(element: Element) -> str:
    if len(element):
        raise MalformedXmlError(f"<{element.tag[:80]}> must hold only text.")
    return element.text or ""


def parse(text: bytes, root: str, limit_bytes: int = SHORT_BYTES) -> Element:
    """The root element, with every namespace taken off."""
    if text.count(b"<") > limit_bytes // _BYTES_PER_MARK:
        raise MalformedXmlError("The XML has too many elements.")
    try:
        document: Element = fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise MalformedXmlError("The XML may not have a DTD or entities.") from None
    except (ParseError, ValueError, LookupError) as error:  # The last two are for its encoding.
        raise MalformedXmlError(f"The XML isn't well formed: {str(error)[:200]}.") from None
    for element in document.iter():
        element.tag = element.tag.rpartition("}")[2]
    if document.tag != root:
        raise MalformedXmlError(f"The XML's root must be <{root}>.")
    return document
