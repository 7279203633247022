"""The policy of a browser's form: who signed it, and which uploads it allows. No I/O.

A form's signature covers its policy and nothing else, so a field is to be trusted only once the policy has checked it.
"""

import hmac
import json
import re
import sys
from base64 import b64decode, b64encode
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.errors import AccessDeniedError
from zigzag_coordinator.frontends.s3.auth.signature_v4 import (
    ALGORITHM,
    CREDENTIAL,
    MAX_SKEW_S,
    Signer,
    parse_amz_time,
    same_signature,
)
from zigzag_coordinator.frontends.s3.errors import InvalidFormPolicyError, SignatureMismatchError
from zigzag_coordinator.objects.checksums import ALGORITHMS

MAX_POLICY_BYTES = 32 << 10  # As it is sent, in base64.
MAX_CONDITIONS = 256
ANY_SIZE = range(sys.maxsize)

_V2_FIELDS = ("awsaccesskeyid", "signature")
_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature")
# The fields that need no condition. A checksum can only make an upload fail.
_EXEMPT = frozenset(
    {*_V2_FIELDS, "x-amz-signature", "file", "policy", *(f"x-amz-checksum-{name.lower()}" for name in ALGORITHMS)}
)
_EXEMPT_PREFIX = "x-ignore-"

_EXPIRATION = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?Z")
_SIZE = re.compile(r"[0-9]{1,20}")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
# A string matches even if it is never closed, so that no text is scanned twice.
_STRING_OR_LAST_COMMA = re.compile(r'"(?:[^"\\]|\\.)*+"?|,(?=\s*+[\]}])', re.DOTALL)
_ESCAPE = re.compile(r"\\.", re.DOTALL)
_AMAZON_ESCAPES = {r"\$": "$", r"\v": r"\u000b"}


@dataclass(frozen=True, slots=True)
class FormClaim:
    """What a form says of its signature."""

    access_key: str
    policy: str  # As it was sent, which is what was signed.
    signature: str = field(repr=False)
    scope: str | None = None  # This and the time are version 4's.
    signed_at: float = 0

    @classmethod
    def from_fields(cls, fields: Mapping[str, str]) -> Self | None:
        """None for an anonymous form."""
        v2, v4 = (any(name in fields for name in names) for names in (_V2_FIELDS, _V4_FIELDS))
        if v2 and v4:
            raise InvalidArgumentError("The form has fields of both versions of signature, 2 and 4.")
        if not (v2 or v4 or "policy" in fields):
            return None
        if missing := [name for name in ("policy", *(_V2_FIELDS if v2 else _V4_FIELDS)) if not fields.get(name)]:
            raise InvalidArgumentError(f"A signed form needs these fields before its file: {', '.join(missing)}.")
        claim = cls(fields["awsaccesskeyid"], fields["policy"], fields["signature"]) if v2 else cls._from_v4(fields)
        if not claim.access_key.isprintable():
            raise InvalidArgumentError("The form's access key has a character that isn't printable.")
        return claim

    @classmethod
    def _from_v4(cls, fields: Mapping[str, str]) -> Self:
        if fields["x-amz-algorithm"] != ALGORITHM:
            raise InvalidArgumentError(f"The form's x-amz-algorithm must be {ALGORITHM}.")
        if (credential := CREDENTIAL.fullmatch(fields["x-amz-credential"])) is None:
            raise InvalidArgumentError("The form's x-amz-credential must be KEY/DATE/REGION/s3/aws4_request.")
        if (signed_at := parse_amz_time(fields["x-amz-date"])) is None:
            raise InvalidArgumentError("The form's x-amz-date must be a time such as 20300131T120000Z.")
        if not credential[2].startswith(fields["x-amz-date"][:8]):
            raise InvalidArgumentError("The date in the form's x-amz-credential isn't that of its x-amz-date.")
        return cls(credential[1], fields["policy"], fields["x-amz-signature"], credential[2], signed_at)

    def verify(self, secret_key: str, now: float) -> None:
        """How long the signature lasts is for the policy to say."""
        if self.scope is None:
            expected = b64encode(hmac.digest(secret_key.encode(), self.policy.encode(), "sha1")).decode()
        else:
            if now < self.signed_at - MAX_SKEW_S:
                raise AccessDeniedError("Request is not valid yet")
            signing_key = Signer.derive(secret_key, self.signed_at, self.scope).signing_key
            expected = hmac.digest(signing_key, self.policy.encode(), "sha256").hex()
        if not same_signature(expected, self.signature):
            raise SignatureMismatchError(
                "The signature doesn't match. Check the secret key, and that it signed the policy's base64 as sent."
            )


@dataclass(frozen=True, slots=True)
class _Condition:
    operator: str  # `eq` or `starts-with`.
    name: str
    operand: str

    def holds(self, value: str) -> bool:
        if self.operator == "eq":
            return value == self.operand
        # Of a list of types a browser believes the last, so each one must pass.
        others = value.split(",")[1:] if self.name == "content-type" else []
        return value.startswith(self.operand) and all(item.lstrip(" \t").startswith(self.operand) for item in others)

    def __str__(self) -> str:
        return json.dumps([self.operator, f"${self.name[:80]}", self.operand[:200]])


@dataclass(frozen=True, slots=True)
class FormPolicy:
    """What the signer allows. `check` can't know the file's size, so the caller holds that to `sizes`."""

    expires_at: float
    conditions: tuple[_Condition, ...]
    sizes: range

    @classmethod
    def parse(cls, encoded: str) -> Self:
        """Refuses whatever it wouldn't enforce, since the signer may have meant it as a restriction."""
        document = _decode(encoded)
        if not isinstance(document, dict) or document.keys() != {"expiration", "conditions"}:
            raise _invalid('it must be an object with "expiration" and "conditions", and nothing else')
        items = document["conditions"]
        if not isinstance(items, list) or len(items) > MAX_CONDITIONS:
            raise _invalid(f'"conditions" must be a list of up to {MAX_CONDITIONS}')
        conditions, sizes = [], ANY_SIZE
        for number, item in enumerate(items, 1):
            if isinstance(parsed := _parse_condition(item, number), range):
                sizes = range(max(sizes.start, parsed.start), min(sizes.stop, parsed.stop))
            else:
                conditions.append(parsed)
        if not sizes:
            raise _invalid("content-length-range allows no size at all")
        return cls(_parse_expiration(document["expiration"]), tuple(dict.fromkeys(conditions)), sizes)

    def check(self, fields: Mapping[str, str], bucket: str, now: float) -> None:
        """`fields` have their names in lower case, and `${filename}` filled in. One that is absent counts as empty."""
        if now > self.expires_at:
            raise _denied("Policy expired.")
        if fields.get("bucket", bucket) != bucket:
            raise _denied("The form's bucket isn't the one that it was sent to.")
        values = {**fields, "bucket": bucket}
        for condition in self.conditions:
            if not condition.holds(values.get(condition.name, "")):
                raise _denied(f"Policy Condition failed: {condition}")
        uncovered = values.keys() - _EXEMPT - {condition.name for condition in self.conditions}
        if extra := sorted(name for name in uncovered if not name.startswith(_EXEMPT_PREFIX)):
            raise _denied(
                f"Extra input fields: {', '.join(repr(name[:80]) for name in extra)}. Each needs a condition."
            )


def _decode(encoded: str) -> object:
    if len(encoded) > MAX_POLICY_BYTES:
        raise _invalid(f"it is longer than {MAX_POLICY_BYTES:,} bytes")
    try:
        text = b64decode("".join(encoded.split()), validate=True).decode()  # Some encoders break their lines.
    except ValueError:
        raise _invalid("it isn't the base64 of UTF-8 text") from None
    try:
        return json.loads(_STRING_OR_LAST_COMMA.sub(_as_standard_json, text), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise _invalid(f"it isn't JSON ({error})") from None
    except (ValueError, RecursionError):
        raise _invalid("it has a number too long, or nesting too deep, to be read") from None


def _as_standard_json(token: re.Match[str]) -> str:
    """Amazon's manual has two escapes that JSON lacks, and its examples have a comma after a list's last item."""
    return " " if token[0] == "," else _ESCAPE.sub(lambda found: _AMAZON_ESCAPES.get(found[0], found[0]), token[0])


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(members := dict(pairs)) < len(pairs):
        raise _invalid("an object has the same name twice")
    return members


def _parse_expiration(value: object) -> float:
    if isinstance(value, str) and _EXPIRATION.fullmatch(value):
        with suppress(ValueError):
            return datetime.fromisoformat(value).timestamp()
    raise _invalid('"expiration" must be a time in UTC, such as "2030-01-31T12:00:00Z"')


def _parse_condition(item: object, number: int) -> _Condition | range:
    if isinstance(item, dict) and len(item) == 1:
        [(name, operand)] = item.items()
        item = ["eq", f"${name}", operand]
    match item:
        case [str(operator), least, most] if operator.lower() == "content-length-range":
            return range(_parse_size(least, number), _parse_size(most, number) + 1)
        case [str(operator), str(name), str(operand)] if operator.lower() in ("eq", "starts-with"):
            if not name.startswith("$") or name == "$":
                raise _invalid(f'condition {number} must name a field, as "$key" does')
            if _SURROGATE.search(name + operand):
                raise _invalid(f"condition {number} has half of a surrogate pair")
            return _Condition(operator.lower(), name[1:].lower(), operand)
    raise _invalid(
        f'condition {number} must be {{"NAME": "VALUE"}}, ["eq", "$NAME", "VALUE"], ["starts-with", "$NAME", "START"] '
        'or ["content-length-range", LEAST, MOST]'
    )


def _parse_size(value: object, number: int) -> int:
    if not isinstance(value, int | str) or not _SIZE.fullmatch(str(value)):
        raise _invalid(f"the sizes in condition {number} must be whole numbers of bytes, of up to 20 digits")
    return int(value)


def _invalid(reason: str) -> InvalidFormPolicyError:
    return InvalidFormPolicyError(f"Invalid Policy: {reason}.")


def _denied(reason: str) -> AccessDeniedError:
    return AccessDeniedError(f"Invalid according to Policy: {reason}")  # Clients look for S3's very words.
