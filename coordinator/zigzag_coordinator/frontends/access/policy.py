"""Bucket policies, in Amazon's language. No I/O.

Invariant: a policy with anything that isn't evaluated here is refused, so none is ever half applied.
"""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from zigzag_coordinator.errors import MalformedPolicyError
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.actions import Action, Target
from zigzag_coordinator.frontends.access.conditions import EXISTING_TAG, LISTING_KEYS, Condition, Facts, wildcard

MAX_POLICY_BYTES = 20 << 10
ARN = "arn:aws:s3:::"

_VERSIONS = ("2012-10-17", "2008-10-17")
_ELEMENTS = "Principal", "Action", "Resource"
_PRINCIPAL = re.compile(r"(?:arn:aws:iam::[0-9]*:user/)?([^:/*]+)")
_NAMES = {name.lower(): name for each in actions.EVERY for name in (each.name, *each.also_denied_as)}
# A write is decided before it is known what it replaces. These two also name a new object's ACL and tags.
_BLIND_TO_TAGS = {each.name for each in actions.EVERY if each.target is Target.KEY} - {
    actions.PUT_TAGS.name,
    actions.PUT_OBJECT_ACL.name,
}


@dataclass(frozen=True, slots=True)
class Statement:
    allows: bool
    principals: frozenset[str] | None  # Access keys. None for anyone.
    but_principals: bool
    actions: frozenset[str]
    but_actions: bool
    resources: tuple[re.Pattern[str], ...]  # Without the start that all ARNs have.
    but_resources: bool
    conditions: tuple[Condition, ...]

    @property
    def is_public(self) -> bool:
        return self.allows and self.principals is None and not any(each.narrows_callers for each in self.conditions)

    def is_about(self, access_key: str | None, action: Action) -> bool:
        names = (action.name,) if self.allows or self.but_actions else (action.name, *action.also_denied_as)
        is_named = self.principals is None or access_key in self.principals
        return is_named != self.but_principals and self.actions.isdisjoint(names) == self.but_actions

    def applies(self, access_key: str | None, action: Action, resource: str, facts: Facts) -> bool:
        return (
            self.is_about(access_key, action)
            and any(pattern.match(resource) for pattern in self.resources) != self.but_resources
            and all(condition.holds(facts) for condition in self.conditions)
        )


@dataclass(frozen=True, slots=True)
class Policy:
    statements: tuple[Statement, ...] = ()
    looks_at_tags: bool = False  # Those that an object has.

    @property
    def is_public(self) -> bool:
        return any(statement.is_public for statement in self.statements)

    @property
    def access_keys(self) -> set[str]:
        return {key for statement in self.statements for key in statement.principals or ()}


NO_POLICY = Policy()


def read_policy(raw: bytes, bucket: str) -> tuple[str, Policy]:
    """What a client has sent, and what it means."""
    if len(raw) > MAX_POLICY_BYTES:
        raise MalformedPolicyError(f"A policy may have {MAX_POLICY_BYTES:,} bytes.")
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise MalformedPolicyError("A policy must be UTF-8.") from None
    return text, parse_policy(text, bucket)


@lru_cache(maxsize=1024)
def parse_policy(text: str, bucket: str) -> Policy:
    try:
        document = json.loads(text, object_pairs_hook=_unique, parse_int=_Number, parse_float=_Number)
        json.dumps(document, ensure_ascii=False, allow_nan=False).encode()  # JSON can spell what isn't text.
    except (ValueError, RecursionError) as error:
        raise MalformedPolicyError(f"The policy isn't valid JSON: {str(error)[:200]!a}.") from None
    fields = _fields("A policy", document, ("Version", "Id", "Statement"))
    if fields.get("Version", _VERSIONS[1]) not in _VERSIONS:
        raise MalformedPolicyError(f"A policy's Version must be {' or '.join(_VERSIONS)}.")
    _strings("Id", [fields.get("Id", "")])
    listed = fields.get("Statement") or []
    if not (
        statements := tuple(_statement(each, bucket) for each in (listed if isinstance(listed, list) else [listed]))
    ):
        raise MalformedPolicyError("A policy needs a Statement. To have none, delete the policy.")
    return Policy(statements, any(map(_looks_at_tags, statements)))


class _Number(str):
    """As it was written."""

    __slots__ = ()


def _statement(given: Any, bucket: str) -> Statement:
    known = ("Sid", "Effect", "Condition", *_ELEMENTS, *(f"Not{name}" for name in _ELEMENTS))
    fields = _fields("A statement", given, known)
    _strings("Sid", [fields.get("Sid", "")])
    if fields.get("Effect") not in ("Allow", "Deny"):
        raise MalformedPolicyError("A statement's Effect must be Allow or Deny.")
    (who, but_who), (what, but_what), (where, but_where) = (_either(fields, name) for name in _ELEMENTS)
    if but_who and fields["Effect"] == "Allow":
        raise MalformedPolicyError("NotPrincipal goes only with Deny.")
    statement = Statement(
        fields["Effect"] == "Allow",
        _principals(who),
        but_who,
        frozenset(name for pattern in _strings("Action", what) for name in _actions(pattern)),
        but_what,
        tuple(_resource(each, bucket) for each in _strings("Resource", where)),
        but_where,
        _conditions(fields.get("Condition", {})),
    )
    blind = _BLIND_TO_TAGS - statement.actions if but_what else _BLIND_TO_TAGS & statement.actions
    if blind and _looks_at_tags(statement):
        raise MalformedPolicyError(f"s3:ExistingObjectTag isn't known for {min(blind)}.")
    if not (statement.allows or but_what or but_where):
        _require_effect(statement, bucket, _strings("Resource", where))
    return statement


def _require_effect(denial: Statement, bucket: str, resources: list[str]) -> None:
    """A Deny that can never apply would be trusted, and protect nothing."""
    targets = {each.target for each in actions.EVERY if denial.actions & {each.name, *each.also_denied_as}}
    fitting = {Target.BUCKET, Target.LISTING} if any(each.match(bucket) for each in denial.resources) else set()
    if any(mark in resource for resource in resources for mark in "/*"):
        fitting |= {Target.KEY, Target.OBJECT}
    if not targets & fitting:
        raise MalformedPolicyError(
            f"No action of a Deny applies to its resources. Objects are {ARN}{bucket}/*, and listings {ARN}{bucket}."
        )
    if Target.LISTING not in targets and any(each.key in LISTING_KEYS for each in denial.conditions):
        raise MalformedPolicyError(f"{', '.join(LISTING_KEYS)} are known only for listings.")


def _principals(given: Any) -> frozenset[str] | None:
    fields = {"AWS": given} if given == "*" else _fields("A Principal other than `*`", given, ("AWS", "CanonicalUser"))
    names = [name for each in fields.values() for name in _strings("Principal", each)]
    found = [match[1] for name in names if (match := _PRINCIPAL.fullmatch(name))]
    if not names or len(found) + names.count("*") < len(names):
        raise MalformedPolicyError("A principal is `*`, an access key, or arn:aws:iam:::user/ and an access key.")
    return None if "*" in names else frozenset(found)


def _actions(pattern: str) -> list[str]:
    matches = wildcard(pattern.lower()).match
    if not (names := [name for lower, name in _NAMES.items() if matches(lower)]):
        raise MalformedPolicyError(f"{pattern[:80]!r} names no action that this store has.")
    return names


def _resource(given: str, bucket: str) -> re.Pattern[str]:
    pattern = given.removeprefix(ARN)
    fixed, star, _ = pattern.partition("/")[0].partition("*")
    if not (given == "*" or given.startswith(ARN)) or not wildcard(fixed + star).match(bucket):
        raise MalformedPolicyError(f"The resource {given[:80]!r} isn't {ARN}{bucket}, or within it.")
    return wildcard(pattern)


def _conditions(given: Any) -> tuple[Condition, ...]:
    return tuple(
        Condition.parse(operator, key, _strings(key[:80], values, scalars=True))
        for operator, tests in _fields("A Condition", given).items()
        for key, values in _fields("A condition's operator", tests, may_be_empty=False).items()
    )


def _looks_at_tags(statement: Statement) -> bool:
    return any(condition.key.startswith(EXISTING_TAG) for condition in statement.conditions)


def _either(fields: dict[str, Any], name: str) -> tuple[Any, bool]:
    """The element, and whether it is given as what the statement is not about."""
    if (name in fields) == (is_negated := f"Not{name}" in fields):
        raise MalformedPolicyError(f"A statement needs either {name} or Not{name}.")
    return fields[f"Not{name}" if is_negated else name], is_negated


def _fields(what: str, given: Any, known: Collection[str] = (), may_be_empty: bool = True) -> dict[str, Any]:
    if not isinstance(given, dict) or not (given or may_be_empty):
        raise MalformedPolicyError(f"{what} must be a JSON object{'' if may_be_empty else ' with something in it'}.")
    if known and (unknown := given.keys() - known):
        raise MalformedPolicyError(f"{what} has {min(unknown)[:80]!r}, and may have only: {', '.join(known)}.")
    return given


def _strings(name: str, given: Any, scalars: bool = False) -> list[str]:
    """One, or a list of some. With `scalars`, numbers and booleans count as they are written."""
    values, kinds = given if isinstance(given, list) else [given], (str, _Number, bool) if scalars else (str,)
    if not values or not all(type(value) in kinds for value in values):
        raise MalformedPolicyError(f"{name!r} must be text, or a list of texts.")
    return [json.dumps(value) if isinstance(value, bool) else value for value in values]


def _unique(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same name twice")
    return fields
