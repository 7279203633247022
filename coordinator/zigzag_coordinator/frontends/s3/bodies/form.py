"""Takes a browser's `multipart/form-data` apart as it arrives: first the fields, then the file as a stream.

The fields say who sent the form, so they are read for anyone, and are bounded.
"""

import asyncio
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass

from multipart import MultipartError, MultipartSegment, ParserLimitReached, PushMultipartParser, parse_options_header

from zigzag_codec import Buffer
from zigzag_common.errors import EntityTooLargeError, InvalidArgumentError
from zigzag_coordinator.errors import EntityTooSmallError, PreconditionFailedError
from zigzag_coordinator.frontends.s3.errors import FormTooLongError, MalformedFormError

MAX_FIELDS = 100  # Beside the file, on both sides of it together.
MAX_BEFORE_FILE_BYTES = 64 << 10
MAX_BESIDE_FILE_BYTES = 128 << 10  # All of the body that isn't the file's own bytes.
MAX_PART_HEADERS = 8
MAX_PART_HEADER_BYTES = 4 << 10

_FILE, _FILENAME = "file", "${filename}"
_BOUNDARY = re.compile(r"[ -~]{1,70}")
# The search for a boundary holds the GIL, so a thread wouldn't free the loop. This much takes under a millisecond.
_SLICE_BYTES = 256 << 10

_Event = MultipartSegment | bytes | None  # A part's headers, some of its data, or its end.


@dataclass(frozen=True, slots=True)
class Form:
    """Nothing may be committed until `pieces` has ended, which it does only if the whole body was well formed."""

    fields: dict[str, str]  # Those before the file, by their names in lower case, with `${filename}` filled in.
    filename: str  # Without any directory.
    pieces: AsyncIterator[Buffer]


async def open_form(content_type: str, body: AsyncIterator[bytes]) -> Form:
    """Reads `body` up to the start of the file."""
    events = _parse(_boundary(content_type), body)
    fields: dict[str, str] = {}
    name, value = "", bytearray()
    async for event in events:
        if isinstance(event, MultipartSegment):
            name, value = _name(event), bytearray()
            if name == _FILE:
                filename = (event.filename or "").replace("\\", "/").rpartition("/")[2]
                return Form(_with_filename(fields, filename), filename, _file_pieces(events))
            if not name:
                raise _malformed("a part has no name")
            if name in fields:
                raise InvalidArgumentError(f"The form has more than one field named {name[:80]!r}.")
        elif event is not None:
            value += event
        else:
            try:
                fields[name] = value.decode()
            except UnicodeDecodeError:
                raise InvalidArgumentError(f"The form's field {name[:80]!r} isn't UTF-8.") from None
    raise InvalidArgumentError(f"The form has no field named {_FILE!r}. POST requires exactly one file.")


async def within(pieces: AsyncIterator[Buffer], sizes: range) -> AsyncIterator[Buffer]:
    """`pieces`, which end normally only if their total size is among `sizes`."""
    size = 0
    async for piece in pieces:
        size += len(piece)
        if size >= sizes.stop:
            raise EntityTooLargeError(f"The file is larger than the {sizes.stop - 1:,} bytes that are allowed.")
        yield piece
    if size < sizes.start:
        raise EntityTooSmallError(f"The file has {size:,} bytes, and must have at least {sizes.start:,}.")


async def _file_pieces(events: AsyncIterator[_Event]) -> AsyncIterator[Buffer]:
    while isinstance(event := await anext(events), bytes):
        yield event
    async for event in events:  # Later fields are ignored, but to ignore a second file would be to lose it.
        if isinstance(event, MultipartSegment) and _name(event) == _FILE:
            raise InvalidArgumentError("The form has a second file. POST requires exactly one. Nothing was stored.")


async def _parse(boundary: str, body: AsyncIterator[bytes]) -> AsyncIterator[_Event]:
    """The events of all of `body`, within the limits."""
    # Not `strict`, which refuses the line break after the last boundary if it arrives in a piece of its own.
    parser = PushMultipartParser(
        boundary,
        max_header_size=MAX_PART_HEADER_BYTES,
        max_header_count=MAX_PART_HEADERS,
        max_segment_count=MAX_FIELDS + 1,
    )
    beside_bytes, seen_file, in_file = 0, False, False
    try:
        async for piece in body:
            at = 0
            while at < len(piece):
                if at:
                    await asyncio.sleep(0)
                room_bytes = _SLICE_BYTES if seen_file else MAX_BEFORE_FILE_BYTES - beside_bytes
                if not room_bytes:
                    raise FormTooLongError(f"The form has more than {MAX_BEFORE_FILE_BYTES:,} bytes before its file.")
                data = piece[at : at + room_bytes]
                at, beside_bytes = at + len(data), beside_bytes + len(data)
                for event in parser.parse(data):
                    if isinstance(event, MultipartSegment):
                        in_file = _name(event) == _FILE
                        seen_file |= in_file
                    elif event and in_file:
                        beside_bytes -= len(event)
                    yield event
                if beside_bytes > MAX_BESIDE_FILE_BYTES:
                    raise FormTooLongError(f"The form has more than {MAX_BESIDE_FILE_BYTES:,} bytes beside its file.")
    except ParserLimitReached:
        raise FormTooLongError(
            f"A form may have {MAX_FIELDS} fields beside its file, each with up to {MAX_PART_HEADERS} headers of "
            f"{MAX_PART_HEADER_BYTES:,} bytes."
        ) from None
    except MultipartError as error:
        raise _malformed(error.args[0].lower()) from None
    try:
        parser.close()  # type: ignore[no-untyped-call]
    except MultipartError:
        raise _malformed("it ends before its closing boundary") from None


def _boundary(content_type: str) -> str:
    kind, options = parse_options_header(content_type)  # type: ignore[no-untyped-call]
    if kind != "multipart/form-data":
        raise PreconditionFailedError("A POST to a bucket must have the Content-Type multipart/form-data.")
    boundary: str = options.get("boundary", "")
    if not _BOUNDARY.fullmatch(boundary):
        raise _malformed("its Content-Type needs a boundary of 1 to 70 printable ASCII characters")
    return boundary


def _name(part: MultipartSegment) -> str:
    return (part.name or "").lower()


def _with_filename(fields: dict[str, str], filename: str) -> dict[str, str]:
    size = sum(len(value) + value.count(_FILENAME) * (len(filename) - len(_FILENAME)) for value in fields.values())
    if size > MAX_BEFORE_FILE_BYTES:
        raise FormTooLongError(f"With the file's name in them, the fields pass {MAX_BEFORE_FILE_BYTES:,} bytes.")
    return {name: value.replace(_FILENAME, filename) for name, value in fields.items()}


def _malformed(reason: str) -> MalformedFormError:
    return MalformedFormError(f"The body isn't well-formed multipart/form-data: {reason}. Nothing was stored.")
