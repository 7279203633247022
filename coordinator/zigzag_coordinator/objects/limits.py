"""What names and metadata may be, and how large things may get."""

import re

from zigzag_coordinator.catalog.records import Attributes
from zigzag_coordinator.errors import InvalidBucketNameError, InvalidKeyError, MetadataTooLargeError
from zigzag_node.errors import InvalidArgumentError

MAX_KEY_BYTES = 1024
MAX_METADATA_BYTES = 8192
MAX_HEADER_VALUE_BYTES = 1024
MAX_PUT_BYTES = 1 << 40
MAX_PAGE = 1000

_BUCKET_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def check_bucket_name(name: str) -> None:
    if not _BUCKET_NAME.fullmatch(name):
        raise InvalidBucketNameError(
            f"{name[:80]!r} can't name a bucket. Use 3 to 63 lower-case letters, digits, dots and hyphens, "
            "with a letter or digit at each end."
        )


def check_names(bucket: str, key: str) -> None:
    check_bucket_name(bucket)
    if not 1 <= (size := len(key.encode())) <= MAX_KEY_BYTES:
        raise InvalidKeyError(f"A key has 1 to {MAX_KEY_BYTES:,} bytes of UTF-8, and this one has {size:,}.")


def check_attributes(attributes: Attributes) -> None:
    if len(attributes.content_type.encode()) > MAX_HEADER_VALUE_BYTES:
        raise InvalidArgumentError(f"A content type may have {MAX_HEADER_VALUE_BYTES:,} bytes.")
    size = sum(len(name.encode()) + len(value.encode()) for name, value in attributes.metadata.items())
    if size > MAX_METADATA_BYTES:
        raise MetadataTooLargeError(f"The metadata has {size:,} bytes, and the limit is {MAX_METADATA_BYTES:,}.")
    for name, value in attributes.metadata.items():
        if not name or _CONTROL.search(value):
            raise InvalidArgumentError(f"Metadata {name!r} needs a name, and a value without control characters.")
