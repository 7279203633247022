"""AWS Signature Version 4: in headers, in URLs and over the chunks of a body. No I/O."""

import hashlib
import hmac
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Self
from urllib.parse import quote, urlsplit

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.access_keys import Key
from zigzag_coordinator.errors import AccessDeniedError
from zigzag_coordinator.frontends.http import join_repeated, parse_date
from zigzag_coordinator.frontends.s3.errors import (
    ClockSkewError,
    MalformedAuthorizationError,
    MalformedPresignedUrlError,
    SignatureMismatchError,
)
from zigzag_coordinator.frontends.s3.request import AMZ, S3Request

ALGORITHM = "AWS4-HMAC-SHA256"
PAYLOAD_HEADER = "x-amz-content-sha256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_SHA256 = hashlib.sha256().hexdigest()
MAX_EXPIRY_S = 7 * 86400
MAX_SKEW_S = 15 * 60

_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_TIME = re.compile(r"[0-9]{8}T[0-9]{6}Z")
CREDENTIAL = re.compile(r"([^/]+)/([0-9]{8}/[^/]*/s3/aws4_request)")
_EXPIRY = re.compile(r"-?[0-9]{1,18}")
_BLANKS = re.compile(r"[ \t]+")


@dataclass(frozen=True, slots=True)
class Signer:
    """Signs for one key, at one time and in one region."""

    time: str
    scope: str
    signing_key: bytes = field(repr=False)

    @classmethod
    def derive(cls, secret_key: str, at: float, scope: str) -> Self:
        return cls(_format_time(at), scope, _signing_key(secret_key, scope))

    def sign(self, *lines: str, kind: str = ALGORITHM) -> str:
        return hmac.digest(self.signing_key, "\n".join([kind, self.time, self.scope, *lines]).encode(), "sha256").hex()

    def sign_request(
        self, method: str, path: str, query: Mapping[str, str], headers: Mapping[str, str], payload: str
    ) -> str:
        """`path` is percent-encoded, and the headers' values are Latin-1, as they are on the wire."""
        lines = [method, path, _canonical_query(query), *(f"{name}:{value}" for name, value in headers.items())]
        canonical = "\n".join([*lines, "", ";".join(headers), payload])
        return self.sign(hashlib.sha256(canonical.encode("latin-1", "replace")).hexdigest())


@dataclass(slots=True)
class Chain:
    """The signatures of a body's chunks. Each covers the one before, back to the request's own."""

    signer: Signer
    previous: str

    def check_chunk(self, sha256: str, signature: str) -> None:
        self._advance(self.signer.sign(self.previous, EMPTY_SHA256, sha256, kind=f"{ALGORITHM}-PAYLOAD"), signature)

    def check_trailer(self, sha256: str, signature: str) -> None:
        self._advance(self.signer.sign(self.previous, sha256, kind=f"{ALGORITHM}-TRAILER"), signature)

    def _advance(self, expected: str, signature: str) -> None:
        if not same_signature(expected, signature):
            raise SignatureMismatchError("A chunk of the body doesn't match its signature. Nothing was stored.")
        self.previous = expected


@dataclass(frozen=True, slots=True)
class ClaimV4:
    """What a request says of its signature."""

    access_key: str
    scope: str
    signed_at: float
    signed_headers: list[str]
    signature: str
    payload: str
    expiry_s: int | None  # Of a presigned URL.

    @classmethod
    def from_header(cls, request: S3Request) -> Self:
        headers = request.sent_headers
        items = headers["authorization"].removeprefix(ALGORITHM).split(",")
        fields = {name: value for name, _, value in (item.strip().partition("=") for item in items)}
        credential = CREDENTIAL.fullmatch(fields.get("Credential", ""))
        if not credential or not {"SignedHeaders", "Signature"} <= fields.keys():
            raise MalformedAuthorizationError(
                "Authorization needs Credential=KEY/DATE/REGION/s3/aws4_request, SignedHeaders and Signature."
            )
        date = headers.get("x-amz-date") or headers.get("date", "")
        if (signed_at := parse_amz_time(date) or parse_date(date)) is None:
            raise AccessDeniedError("A signed request needs a valid X-Amz-Date or Date header.")
        payload = headers.get(PAYLOAD_HEADER, EMPTY_SHA256)  # Plain HTTP clients leave it out when there is no body.
        names = fields["SignedHeaders"].split(";")
        return cls(credential[1], credential[2], signed_at, names, fields["Signature"], payload, None)

    @classmethod
    def from_query(cls, request: S3Request) -> Self:
        query = request.query
        credential = CREDENTIAL.fullmatch(query.get("X-Amz-Credential", ""))
        signed_at, expiry = parse_amz_time(query.get("X-Amz-Date", "")), query.get("X-Amz-Expires", "")
        names, signature = query.get("X-Amz-SignedHeaders"), query.get("X-Amz-Signature")
        if not (query.get("X-Amz-Algorithm") == ALGORITHM and credential and signed_at and names and signature):
            raise MalformedPresignedUrlError(
                f"A presigned URL needs X-Amz-Algorithm={ALGORITHM}, and a valid X-Amz-Credential, X-Amz-Date, "
                "X-Amz-SignedHeaders and X-Amz-Signature."
            )
        if not _EXPIRY.fullmatch(expiry) or int(expiry) > MAX_EXPIRY_S:
            raise MalformedPresignedUrlError(f"X-Amz-Expires must be a number of seconds, up to {MAX_EXPIRY_S}.")
        payload = request.headers.get(PAYLOAD_HEADER, UNSIGNED_PAYLOAD)
        return cls(credential[1], credential[2], signed_at, names.split(";"), signature, payload, int(expiry))

    def verify(self, request: S3Request, secret_key: str, now: float) -> Chain:
        self._check_time(now)
        sent = request.sent_headers
        must_sign = {"host", *(name for name in sent if name.startswith(AMZ) and name != PAYLOAD_HEADER)}
        if unsigned := must_sign.difference(self.signed_headers):
            raise AccessDeniedError(f"These headers must be signed: {', '.join(sorted(unsigned))}.")
        joined = join_repeated(sent)
        headers = {name: _BLANKS.sub(" ", joined.get(name, "")) for name in self.signed_headers}
        if headers.get("expect") == "":  # A proxy has answered it, and so doesn't pass it on.
            headers["expect"] = "100-continue"
        query = {name: value for name, value in request.query.items() if name != "X-Amz-Signature"}
        signer = Signer.derive(secret_key, self.signed_at, self.scope)
        # Clients differ in what they percent-encode, and a proxy may change it. Both forms name the same object.
        for path in dict.fromkeys([quote(request.path), request.raw_path.decode()]):
            if same_signature(signer.sign_request(request.method, path, query, headers, self.payload), self.signature):
                return Chain(signer, self.signature)
        raise mismatch()

    def _check_time(self, now: float) -> None:
        if self.expiry_s is None:
            check_skew(self.signed_at, now)
        elif now > self.signed_at + self.expiry_s:
            raise AccessDeniedError("Request has expired")  # Clients look for S3's very words.
        elif now < self.signed_at - MAX_SKEW_S:
            raise AccessDeniedError("Request is not valid yet")
        if not self.scope.startswith(_format_time(self.signed_at)[:8]):
            malformed = MalformedAuthorizationError if self.expiry_s is None else MalformedPresignedUrlError
            raise malformed("The credential's date isn't the request's.")


def presigned_url(
    key: Key,
    endpoint: str,
    bucket: str,
    object_key: str,
    expiry_s: int,
    *,
    method: str = "GET",
    query: Mapping[str, str] | None = None,
) -> str:
    """A URL that lets anyone make one request as `key`. `endpoint` is the scheme and host that they will use."""
    if not 1 <= expiry_s <= MAX_EXPIRY_S:
        raise InvalidArgumentError(f"A URL can last from 1 to {MAX_EXPIRY_S:,} seconds.")
    now, origin = time.time(), urlsplit(endpoint)
    host = origin.netloc.lower().removesuffix(":443" if origin.scheme == "https" else ":80")
    signer = Signer.derive(key.secret_key, now, f"{_format_time(now)[:8]}/us-east-1/s3/aws4_request")
    signed = {
        **(query or {}),
        "X-Amz-Algorithm": ALGORITHM,
        "X-Amz-Credential": f"{key.access_key}/{signer.scope}",
        "X-Amz-Date": signer.time,
        "X-Amz-Expires": str(expiry_s),
        "X-Amz-SignedHeaders": "host",
    }
    # A browser would fold `a/../b`, unless the slashes are encoded.
    path = f"/{quote(bucket)}/{quote(object_key, safe='/' if {'.', '..'}.isdisjoint(object_key.split('/')) else '')}"
    signature = signer.sign_request(method, quote(f"/{bucket}/{object_key}"), signed, {"host": host}, UNSIGNED_PAYLOAD)
    return f"{origin.scheme}://{host}{path}?{_canonical_query(signed)}&X-Amz-Signature={signature}"


def check_skew(signed_at: float, now: float) -> None:
    if abs(now - signed_at) > MAX_SKEW_S:
        raise ClockSkewError(
            f"The request's time is more than {MAX_SKEW_S // 60} minutes from the server's, {_format_time(now)}."
        )


def same_signature(expected: str, given: str) -> bool:
    return hmac.compare_digest(expected.encode(), given.encode())


def mismatch() -> SignatureMismatchError:
    return SignatureMismatchError(
        "The signature doesn't match. Check the secret key, and that any proxy passes the Host header on unchanged."
    )


@lru_cache(maxsize=256)
def _signing_key(secret_key: str, scope: str) -> bytes:
    key = f"AWS4{secret_key}".encode()
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")
    return key


def _canonical_query(query: Mapping[str, str]) -> str:
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in query.items())
    return "&".join(f"{name}={value}" for name, value in pairs)


def _format_time(seconds: float) -> str:
    return time.strftime(_TIME_FORMAT, time.gmtime(seconds))


def parse_amz_time(text: str) -> float | None:
    try:
        return datetime.fromisoformat(text).timestamp() if _TIME.fullmatch(text) else None
    except ValueError:
        return None
