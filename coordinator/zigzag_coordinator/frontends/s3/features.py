"""The headers that ask for what this store doesn't have."""

from collections.abc import Mapping

from starlette.datastructures import Headers

from zigzag_coordinator.frontends.s3.errors import UnsupportedError

# With the values that ask for nothing new.
_ABSENT: Mapping[str, tuple[str, ...]] = {
    "x-amz-bucket-namespace": ("global",),
    "x-amz-object-lock-event-hold": ("off",),
    "x-amz-object-lock-event-hold-duration-days": (),
    "x-amz-object-lock-event-hold-duration-years": (),
    "x-amz-website-redirect-location": (),
}


def check_features(headers: Headers) -> None:
    for name, value in headers.items():
        if value and name in _ABSENT and value.lower() not in _ABSENT[name]:
            raise UnsupportedError(f"{name}: {value[:80]!r}")
