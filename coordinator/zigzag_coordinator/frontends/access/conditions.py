"""The conditions of a policy's statements, and the facts about a request that they test. No I/O."""

import fnmatch
import ipaddress
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from zigzag_coordinator.errors import MalformedPolicyError

Facts = Mapping[str, list[str]]  # By condition key, in lower case but for a tag's name.

SOURCE_IP, SECURE, USER_NAME, USER_ID = "aws:sourceip", "aws:securetransport", "aws:username", "aws:userid"
EXISTING_TAG, REQUEST_TAG, REQUEST_TAG_NAMES = (
    "s3:existingobjecttag/",
    "s3:requestobjecttag/",
    "s3:requestobjecttagkeys",
)
PREFIX = "s3:prefix"
LISTING_KEYS = PREFIX, "s3:delimiter", "s3:max-keys"
VERSION, CREATES, IS_SERVICE = "s3:versionid", "s3:objectcreationoperation", "aws:principalisawsservice"
HEADERS = (  # Each is the key `s3:` and its name.
    *("x-amz-acl", "x-amz-copy-source", "x-amz-metadata-directive", "x-amz-storage-class"),
    *("x-amz-server-side-encryption", "x-amz-server-side-encryption-customer-algorithm"),
    *(f"x-amz-grant-{right}" for right in ("read", "write", "read-acp", "write-acp", "full-control")),
)

_KEYS = frozenset(
    {
        *(SOURCE_IP, SECURE, USER_NAME, USER_ID, "aws:referer", "aws:useragent", "aws:currenttime", "aws:epochtime"),
        *(*LISTING_KEYS, VERSION, CREATES, REQUEST_TAG_NAMES, "s3:if-match", "s3:if-none-match", IS_SERVICE),
        *(f"s3:{header}" for header in HEADERS),
    }
)
_OPERATOR = re.compile(r"(?:(ForAnyValue|ForAllValues):)?(\w+?)(IfExists)?", re.ASCII)
_NARROW_BITS = {4: 8, 6: 32}  # As Amazon counts: a wider network is the public.


def wildcard(pattern: str) -> re.Pattern[str]:
    """`*` and `?`. The expression that `fnmatch` makes doesn't backtrack from one star to an earlier one."""
    if "${" in pattern:
        raise MalformedPolicyError(f"{pattern[:80]!r} has a variable, and this store evaluates none.")
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]")))


def tag_facts(start: str, tags: Mapping[str, str]) -> dict[str, list[str]]:
    names = {REQUEST_TAG_NAMES: list(tags)} if start == REQUEST_TAG and tags else {}
    return {start + name: [value] for name, value in tags.items()} | names


def precondition_facts(headers: Mapping[str, str]) -> dict[str, list[str]]:
    """For a request that acts on them. An `If-None-Match` with an ETag doesn't keep an object from being replaced."""
    facts = {"s3:if-match": [headers["if-match"]]} if headers.get("if-match") else {}
    return facts | ({"s3:if-none-match": ["*"]} if headers.get("if-none-match") == "*" else {})


def _text(value: str) -> str:
    wildcard(value)
    return value


def _number(value: str) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(value)
    return number


def _moment(value: str) -> float:
    if value.isdecimal():
        return _number(value)
    moment = datetime.fromisoformat(value)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _truth(value: str) -> bool:
    return bool(("false", "true").index(value.lower()))


@dataclass(frozen=True, slots=True)
class _Test:
    read_wanted: Callable[[str], Any]
    read_fact: Callable[[str], Any]
    holds: Callable[[Any, Any], object]  # Of the fact, and then what is wanted.


_ORDERS = {
    "Equals": operator.eq,
    "LessThan": operator.lt,
    "LessThanEquals": operator.le,
    "GreaterThan": operator.gt,
    "GreaterThanEquals": operator.ge,
}
_TESTS = {
    "StringEquals": _Test(_text, str, operator.eq),
    "StringEqualsIgnoreCase": _Test(lambda value: _text(value).casefold(), str.casefold, operator.eq),
    "StringLike": _Test(wildcard, str, lambda fact, pattern: pattern.match(fact)),
    "Bool": _Test(_truth, _truth, operator.eq),
    "Null": _Test(_truth, _truth, operator.eq),
    "IpAddress": _Test(lambda value: ipaddress.ip_network(value, False), ipaddress.ip_address, lambda a, net: a in net),
    **{f"Numeric{name}": _Test(_number, _number, order) for name, order in _ORDERS.items()},
    **{f"Date{name}": _Test(_moment, _moment, order) for name, order in _ORDERS.items()},
}
_NEGATIONS = {
    "StringNotEquals": "StringEquals",
    "StringNotEqualsIgnoreCase": "StringEqualsIgnoreCase",
    "StringNotLike": "StringLike",
    "NumericNotEquals": "NumericEquals",
    "DateNotEquals": "DateEquals",
    "NotIpAddress": "IpAddress",
}


@dataclass(frozen=True, slots=True)
class Condition:
    key: str
    test: str
    wanted: tuple[Any, ...]  # Any one will do.
    is_negated: bool
    is_for_all: bool  # Each of the fact's values must pass, and not just one.
    if_absent: bool  # What it comes to for a request that lacks the fact.

    @classmethod
    def parse(cls, operator_name: str, key: str, values: Iterable[str]) -> "Condition":
        quantifier, name, if_exists = found.groups() if (found := _OPERATOR.fullmatch(operator_name)) else ("", "", "")
        test, is_negated = _NEGATIONS.get(name, name), name in _NEGATIONS
        if test not in _TESTS or (test == "Null" and (quantifier or if_exists)):
            raise MalformedPolicyError(f"This store doesn't evaluate the condition operator {operator_name[:80]!r}.")
        start, slash, tag = key.partition("/")
        if (start := start.lower() + slash) not in ((EXISTING_TAG, REQUEST_TAG) if tag else _KEYS):
            raise MalformedPolicyError(f"This store doesn't evaluate the condition key {key[:80]!r}.")
        try:
            wanted = tuple(map(_TESTS[test].read_wanted, values))
        except (ValueError, OverflowError):
            raise MalformedPolicyError(f"A value of {key[:80]!r} doesn't suit {operator_name}.") from None
        is_for_all = quantifier == "ForAllValues" if quantifier else is_negated
        return cls(start + tag, test, wanted, is_negated, is_for_all, is_for_all or bool(if_exists))

    def holds(self, facts: Facts) -> bool:
        values = facts.get(self.key)
        if self.test == "Null":
            return (not values or (self.key, values) == (PREFIX, [""])) in self.wanted
        if not values:
            return self.if_absent
        return (all if self.is_for_all else any)(self._matches(value) != self.is_negated for value in values)

    @property
    def narrows_callers(self) -> bool:
        """Whether it holds only for some keys, or within small networks."""
        if self.is_negated or self.if_absent:
            return False
        if (self.key, self.test) == (SOURCE_IP, "IpAddress"):
            return all(network.prefixlen >= _NARROW_BITS[network.version] for network in self.wanted)
        return self.key in (USER_NAME, USER_ID) and self.test == "StringEquals"

    def _matches(self, value: str) -> bool:
        test = _TESTS[self.test]
        try:
            fact = test.read_fact(value)
        except (ValueError, OverflowError):
            return False
        return any(test.holds(fact, wanted) for wanted in self.wanted)
