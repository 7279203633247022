"""Server-side encryption: a bucket's default, and the headers of SSE-S3 and SSE-C."""

import hashlib
from base64 import b64decode, b64encode
from contextlib import suppress

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import Envelope
from zigzag_coordinator.errors import InvalidRequestError
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.permits import is_secure, source_of
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import (
    InvalidCipherError,
    MalformedXmlError,
    NoSettingError,
    UnsupportedError,
)
from zigzag_coordinator.objects.encryption.keychain import Secrecy
from zigzag_coordinator.objects.encryption.master_file import KEY_BYTES

HEADER, CIPHER = "x-amz-server-side-encryption", "AES256"

_OWN, _SOURCE = f"{HEADER}-customer-", "x-amz-copy-source-server-side-encryption-customer-"
_KMS = ("aws:kms", "aws:kms:dsse")
_KMS_HEADERS = f"{HEADER}-aws-kms-key-id", f"{HEADER}-context"
_DEFAULT = "ApplyServerSideEncryptionByDefault"


async def get_default(call: Call) -> Response:
    if not (await call.bucket()).protection.encrypts:
        raise NoSettingError("ServerSideEncryptionConfigurationNotFoundError", "default encryption")
    rule: replies.Fields = {_DEFAULT: {"SSEAlgorithm": CIPHER}, "BucketKeyEnabled": False}
    return replies.document("ServerSideEncryptionConfiguration", {"Rule": rule})


async def put_default(call: Call) -> Response:
    document = await call.document("ServerSideEncryptionConfiguration")
    if (rule := documents.elements(document, ("Rule",)).get("Rule")) is None:
        raise MalformedXmlError("<ServerSideEncryptionConfiguration> needs a <Rule>.")
    parts = documents.elements(rule, (_DEFAULT, "BucketKeyEnabled", "BlockedEncryptionTypes"))
    if any(documents.text_of(each).strip() != "NONE" for each in parts.get("BlockedEncryptionTypes", ())):
        raise UnsupportedError("BlockedEncryptionTypes; a bucket policy can deny SSE-C")
    if _DEFAULT in parts:
        fields = documents.children(parts[_DEFAULT], ("SSEAlgorithm", "KMSMasterKeyID"))
        _check_cipher(fields.get("SSEAlgorithm", "").strip(), bool(fields.get("KMSMasterKeyID")))
        await call.backend.buckets.set_encryption(call.request.bucket, True)
    else:
        await call.bucket()
    return Response()


async def delete_default(call: Call) -> Response:
    if (await call.bucket()).protection.encrypts:
        call.require(actions.STOP_ENCRYPTING)
        await call.backend.buckets.set_encryption(call.request.bucket, False)
    return Response(status_code=204)


def parse_secrecy(call: Call) -> Secrecy:
    """Of a write."""
    headers, key = call.request.headers, customer_key(call)
    cipher, names_kms_key = headers.get(HEADER, ""), any(headers.get(name) for name in _KMS_HEADERS)
    if key and (cipher or names_kms_key):
        raise InvalidArgumentError(f"A request may have {HEADER} or a key of its own, but not both.")
    if cipher or names_kms_key:
        _check_cipher(cipher, names_kms_key)
    return Secrecy(bool(cipher), key)


def key_to_read(call: Call) -> bytes | None:
    if call.request.headers.get(HEADER):
        raise InvalidArgumentError(f"{HEADER} is for writes. What the master key protects is decrypted unasked.")
    return customer_key(call)


def customer_key(call: Call, of_source: bool = False) -> bytes | None:
    start, headers = _SOURCE if of_source else _OWN, call.request.headers
    cipher, encoded, md5 = (headers.get(start + name, "") for name in ("algorithm", "key", "key-md5"))
    if not (cipher or encoded or md5):
        return None
    if not _is_confidential(call):
        raise InvalidRequestError(
            "A key may be sent only over TLS, or from this machine. If a proxy ends TLS, start with --tls-proxy."
        )
    if not (cipher and encoded and md5):
        raise InvalidArgumentError(f"{start}algorithm, -key and -key-MD5 go together.")
    if cipher != CIPHER:
        raise InvalidCipherError(f"{start}algorithm must be {CIPHER}.")
    with suppress(ValueError):
        if len(key := b64decode(encoded, validate=True)) == KEY_BYTES and _md5_of(key) == md5:
            return key
    raise InvalidArgumentError(f"{start}key must be {KEY_BYTES} bytes in base64, and {start}key-MD5 their MD5.")


def encryption_headers(envelope: Envelope | None, key: bytes | None) -> dict[str, str]:
    if envelope is None:
        return {}
    if not envelope.needs_customer_key:
        return {HEADER: CIPHER}
    return {f"{_OWN}algorithm": CIPHER} | ({f"{_OWN}key-md5": _md5_of(key)} if key else {})


def _check_cipher(cipher: str, names_kms_key: bool) -> None:
    if cipher in _KMS:
        raise UnsupportedError(f"KMS; ask for {CIPHER}")
    if cipher != CIPHER or names_kms_key:
        raise InvalidArgumentError(f"The encryption must be {CIPHER}, without a KMS key or context.")


def _is_confidential(call: Call) -> bool:
    """A proxy on this machine makes every client look local, but says so."""
    if is_secure(call.http, call.backend.tls_proxy):
        return True
    source = source_of(call.http, tls_proxy=False)
    is_proxied = not {"x-forwarded-for", "x-forwarded-proto", "forwarded"}.isdisjoint(call.http.headers)
    return source is not None and source.is_loopback and not is_proxied


def _md5_of(key: bytes) -> str:
    return b64encode(hashlib.md5(key, usedforsecurity=False).digest()).decode()
