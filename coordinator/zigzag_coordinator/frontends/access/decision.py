"""The one function that says whether a caller may do something. No I/O.

A policy's Deny comes first. Then one of these must allow it, or it is denied: the key's own grant, the policy, an ACL,
or the bucket's being public.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import get_args

from zigzag_coordinator.catalog.namespace.access_keys import Grant, Key, Permission
from zigzag_coordinator.catalog.records import Bucket, StoredObject
from zigzag_coordinator.catalog.sharing import ANY_KEY, ANYONE, Acl, is_public
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.actions import Action, Target
from zigzag_coordinator.frontends.access.conditions import (
    CREATES,
    EXISTING_TAG,
    IS_SERVICE,
    PREFIX,
    USER_ID,
    USER_NAME,
    Facts,
    tag_facts,
)
from zigzag_coordinator.frontends.access.policy import NO_POLICY, Policy, Statement, parse_policy

_RANKS = {permission: rank for rank, permission in enumerate(get_args(Permission))}
# Or nobody could mend a policy.
_NEVER_DENIED_TO_ADMINS = actions.GET_POLICY, actions.PUT_POLICY, actions.DELETE_POLICY, actions.MANAGE_BUCKET


class Verdict(Enum):
    ALLOWED = auto()
    DENIED_BY_POLICY = auto()
    NOT_ALLOWED = auto()


@dataclass(slots=True)
class Question:
    action: Action
    bucket: str = ""
    key: str = ""  # Or a listing's prefix.
    facts: Facts = field(default_factory=dict)


def decide(caller: Key | None, question: Question, bucket: Bucket | None, stored: StoredObject | None) -> Verdict:
    """`bucket` and `stored` are what the question is about, as far as they exist."""
    action, is_granted = question.action, caller is not None and _grants(caller.grant, question, bucket is not None)
    if bucket is None:
        return Verdict.ALLOWED if is_granted else Verdict.NOT_ALLOWED
    is_exempt = caller is not None and caller.grant.permission == "admin" and action in _NEVER_DENIED_TO_ADMINS
    statements = [] if is_exempt else _applying(policy_of(bucket), caller, question, stored)
    if not all(statement.allows for statement in statements):
        return Verdict.DENIED_BY_POLICY
    if is_granted:
        return Verdict.ALLOWED
    ignores_public = bucket.settings.sharing.blocked.ignores_policy
    by_policy = any(
        not (ignores_public and each.is_public) and (each.principals or not action.is_administrative)
        for each in statements
    )
    if not action.takes_a_grant and (by_policy or _is_shared(caller, action, bucket, stored)):
        return Verdict.ALLOWED
    return Verdict.NOT_ALLOWED


def might_allow(caller: Key | None, action: Action, name: str, bucket: Bucket | None) -> bool:
    """False if `decide` would refuse the action for every key, version and fact."""
    if caller and _grants(caller.grant, Question(action, name, caller.grant.prefix), bucket is not None):
        return True
    if bucket is None:
        return False
    access_key, statements = caller.access_key if caller else None, policy_of(bucket).statements
    by_policy = any(
        each.allows and (each.is_about(access_key, action) or each.is_about(access_key, action.of_version))
        for each in statements
    )
    by_own_acl = action.target is Target.OBJECT and action.acl is not None
    return by_policy or by_own_acl or _is_shared(caller, action, bucket, None)


def covers(grant: Grant, bucket: str) -> bool:
    return grant.buckets is None or bucket in grant.buckets


def policy_of(bucket: Bucket) -> Policy:
    return parse_policy(text, bucket.name) if (text := bucket.settings.sharing.policy) else NO_POLICY


def is_open(bucket: Bucket) -> bool:
    """Whether its settings, its ACL or its policy give something to the public. Its objects' ACLs aren't looked at."""
    sharing = bucket.settings.sharing
    by_acl = is_public(sharing.acl) and not sharing.blocked.ignores_acls
    return _is_public(bucket) or by_acl or (policy_of(bucket).is_public and not sharing.blocked.ignores_policy)


def _grants(grant: Grant, question: Question, bucket_exists: bool) -> bool:
    action = question.action
    if _RANKS[grant.permission] < _RANKS[action.permission]:
        return False
    if action.target is Target.CLUSTER:
        return True
    if not covers(grant, question.bucket):
        return False
    if action.target is Target.BUCKET:  # Many clients create their bucket at every start.
        return not grant.prefix or action.permission == "read" or (action == actions.CREATE_BUCKET and bucket_exists)
    return question.key.startswith(grant.prefix)


def _applying(policy: Policy, caller: Key | None, question: Question, stored: StoredObject | None) -> list[Statement]:
    if not policy.statements:
        return []
    action, access_key, facts = question.action, caller.access_key if caller else None, dict(question.facts)
    is_within = action.target in (Target.KEY, Target.OBJECT)
    resource = f"{question.bucket}/{question.key}" if is_within else question.bucket
    facts[IS_SERVICE] = ["false"]
    if action.name == actions.PUT_OBJECT.name:
        facts.setdefault(CREATES, ["true"])
    if access_key:
        facts |= {USER_NAME: [access_key], USER_ID: [access_key]}
    if action.target is Target.LISTING:
        facts[PREFIX] = [question.key]
    if stored:
        facts |= tag_facts(EXISTING_TAG, stored.attributes.tags)
    return [statement for statement in policy.statements if statement.applies(access_key, action, resource, facts)]


def _is_shared(caller: Key | None, action: Action, bucket: Bucket, stored: StoredObject | None) -> bool:
    sharing, is_hidden = bucket.settings.sharing, action.is_past and bucket.protection.versioning is not None
    if action.is_public and _is_public(bucket) and not is_hidden:
        return True
    acl: Acl = () if is_hidden else sharing.acl
    if action.target is Target.OBJECT:
        acl = stored.attributes.acl if stored and stored.retired_at is None else ()
    grantees = {caller.access_key, ANY_KEY, ANYONE} if caller else {ANYONE}
    if sharing.blocked.ignores_acls:
        grantees -= {ANY_KEY, ANYONE}
    rights = (action.acl, "FULL_CONTROL") if action.acl and sharing.has_acls else ()
    return any(entry.grantee in grantees and entry.right in rights for entry in acl)


def _is_public(bucket: Bucket) -> bool:
    blocked = bucket.settings.sharing.blocked
    return bucket.settings.public and not (blocked.ignores_acls or blocked.ignores_policy)
