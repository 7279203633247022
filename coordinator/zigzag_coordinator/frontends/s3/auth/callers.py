"""Finds out whose request this is."""

import time
from dataclasses import dataclass

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.s3.auth.signature_v2 import SCHEME, ClaimV2
from zigzag_coordinator.frontends.s3.auth.signature_v4 import (
    ALGORITHM,
    PAYLOAD_HEADER,
    UNSIGNED_PAYLOAD,
    Chain,
    ClaimV4,
)
from zigzag_coordinator.frontends.s3.errors import UnknownAccessKeyError
from zigzag_coordinator.frontends.s3.request import S3Request


@dataclass(frozen=True, slots=True)
class Caller:
    key: Key | None  # None if the request isn't signed.
    payload: str  # The body's SHA-256, or a word for how it is signed.
    chain: Chain | None = None


async def authenticate(keyring: Keyring, request: S3Request) -> Caller:
    """The signature is checked here, and the body against it as that is read."""
    if (claim := _claim_of(request)) is None:
        return Caller(None, request.headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD))
    key = await find_key(keyring, claim.access_key)
    return Caller(key, claim.payload, claim.verify(request, key.secret_key, time.time()))


async def find_key(keyring: Keyring, access_key: str) -> Key:
    if (key := await keyring.find(access_key)) is None:
        raise UnknownAccessKeyError(f"There is no access key {access_key[:80]!r}.")
    return key


def _claim_of(request: S3Request) -> ClaimV4 | ClaimV2 | None:
    authorization, query = request.sent_headers.get("authorization"), request.query
    in_query_v4 = not query.keys().isdisjoint({"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Signature"})
    in_query_v2 = "AWSAccessKeyId" in query
    if bool(authorization) + in_query_v4 + in_query_v2 > 1:
        raise InvalidArgumentError("A request may be signed in its Authorization header or in its URL, but only once.")
    if not authorization:
        return ClaimV4.from_query(request) if in_query_v4 else ClaimV2.from_query(request) if in_query_v2 else None
    if authorization.startswith(f"{ALGORITHM} "):
        return ClaimV4.from_header(request)
    if authorization.startswith(SCHEME):
        return ClaimV2.from_header(request)
    raise InvalidArgumentError(f"S3 requests are signed with {ALGORITHM}. HTTP Basic is for the routes under /v1.")
