"""What names and metadata may be, and how large things may get."""

import re
from collections.abc import Mapping

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace import past_versions
from zigzag_coordinator.catalog.records import Attributes
from zigzag_coordinator.errors import InvalidBucketNameError, InvalidKeyError, InvalidTagError, MetadataTooLargeError

MAX_KEY_BYTES = 1024
MAX_METADATA_BYTES = 8192
MAX_HEADER_VALUE_BYTES = 1024
MAX_PUT_BYTES = 1 << 40
MAX_OBJECT_BYTES = 5 << 40
MAX_PAGE = 1000
MAX_PARTS = 10_000
MIN_PART_BYTES = 5 << 20  # For all but the last.
MAX_OBJECT_TAGS, MAX_BUCKET_TAGS = 10, 50
MAX_TAG_NAME_LENGTH, MAX_TAG_VALUE_LENGTH = 128, 256

_BUCKET_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_NO_HOST_NAME = re.compile(r"\.\.|\.-|-\.|^\d+(\.\d+){3}$")
CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def check_bucket_name(name: str) -> None:
    if not _BUCKET_NAME.fullmatch(name) or _NO_HOST_NAME.search(name):
        raise InvalidBucketNameError(
            f"{name[:80]!r} can't name a bucket. Use 3 to 63 lower-case letters, digits, dots and hyphens, "
            "with a letter or digit at each end and beside each dot, and no IP address."
        )


def check_names(bucket: str, key: str, version_id: str | None = None) -> None:
    check_bucket_name(bucket)
    past_versions.check_id(version_id)
    if not 1 <= (size := len(key.encode())) <= MAX_KEY_BYTES:
        raise InvalidKeyError(f"A key has 1 to {MAX_KEY_BYTES:,} bytes of UTF-8, and this one has {size:,}.")


def check_attributes(attributes: Attributes) -> None:
    if len(attributes.content_type.encode()) > MAX_HEADER_VALUE_BYTES:
        raise InvalidArgumentError(f"A content type may have {MAX_HEADER_VALUE_BYTES:,} bytes.")
    check_tags(attributes.tags, MAX_OBJECT_TAGS)
    size = sum(len(name.encode()) + len(value.encode()) for name, value in attributes.metadata.items())
    size += sum(len(value.encode()) for value in attributes.headers.values())
    if size > MAX_METADATA_BYTES:
        raise MetadataTooLargeError(f"The metadata has {size:,} bytes, and the limit is {MAX_METADATA_BYTES:,}.")
    for name, value in attributes.metadata.items():
        if not name or CONTROL.search(value):
            raise InvalidArgumentError(f"Metadata {name!r} needs a name, and a value without control characters.")


def check_tags(tags: Mapping[str, str], most: int) -> None:
    if len(tags) > most:
        raise InvalidTagError(f"There are {len(tags)} tags, and the limit is {most}.")
    for name, value in tags.items():
        if not 1 <= len(name) <= MAX_TAG_NAME_LENGTH or len(value) > MAX_TAG_VALUE_LENGTH:
            raise InvalidTagError(
                f"A tag's name has 1 to {MAX_TAG_NAME_LENGTH} characters, and its value up to {MAX_TAG_VALUE_LENGTH}."
            )
        if CONTROL.search(name + value):
            raise InvalidTagError(f"The tag {name!r} has a control character.")


def check_part_number(number: int) -> None:
    if not 1 <= number <= MAX_PARTS:
        raise InvalidArgumentError(f"Parts are numbered from 1 to {MAX_PARTS:,}.")
