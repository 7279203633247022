"""A bucket's lifecycle rules, from and to S3's XML."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from email.utils import formatdate
from urllib.parse import quote
from xml.etree.ElementTree import Element

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError, ServiceError
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.catalog.safeguards import LifecycleRule
from zigzag_coordinator.errors import InvalidTagError
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.bodies.documents import choice, integer
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, NoSettingError, UnsupportedError
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import parse_time
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.limits import MAX_OBJECT_TAGS, check_tags

_ACTIONS = {
    "Expiration": ("Days", "Date", "ExpiredObjectDeleteMarker"),
    "NoncurrentVersionExpiration": ("NoncurrentDays", "NewerNoncurrentVersions"),
    "AbortIncompleteMultipartUpload": ("DaysAfterInitiation",),
}
_SIZES = "ObjectSizeGreaterThan", "ObjectSizeLessThan"
_LEAST_SIZE_HEADER = "x-amz-transition-default-minimum-object-size"
_LEAST_SIZES = "all_storage_classes_128K", "varies_by_storage_class"
_RULE_BYTES = 4096  # Hashing so many takes as long as parsing a rule.


async def get_rules(call: Call) -> Response:
    if not (rules := await call.backend.lifecycles.rules(call.request.bucket)):
        raise NoSettingError("NoSuchLifecycleConfiguration", "lifecycle rules")
    return replies.document(
        "LifecycleConfiguration", {"Rule": list(map(_rule_fields, rules))}, headers=_least_size_headers(rules)
    )


async def put_rules(call: Call) -> Response:
    document = await call.document("LifecycleConfiguration", documents.LONG_BYTES)
    if not (entries := document.findall("Rule")):
        raise MalformedXmlError("<LifecycleConfiguration> needs a <Rule>. To have none, delete the configuration.")
    if (label := call.request.headers.get(_LEAST_SIZE_HEADER, "")) not in ("", *_LEAST_SIZES):
        raise InvalidArgumentError(f"{_LEAST_SIZE_HEADER} must be {' or '.join(_LEAST_SIZES)}.")
    rules = await compute(len(entries) * _RULE_BYTES, lambda: list(map(_parse_rule, entries)))
    rules[0] = replace(rules[0], least_size_label=label)
    await call.backend.lifecycles.set_rules(call.request.bucket, rules)
    return Response(headers=_least_size_headers(rules))


async def delete_rules(call: Call) -> Response:
    await call.backend.lifecycles.set_rules(call.request.bucket, [])
    return Response(status_code=204)


async def expiration_headers(call: Call, stored: StoredObject) -> dict[str, str]:
    """They only inform, so a write that has been made doesn't fail for want of them."""
    with suppress(ServiceError):
        if expiry := await call.backend.lifecycles.expiry_of(call.request.bucket, stored):
            date, rule_id = formatdate(expiry.at, usegmt=True), quote(expiry.rule_id, safe="/ ")
            return {"x-amz-expiration": f'expiry-date="{date}", rule-id="{rule_id}"'}
    return {}


def _least_size_headers(rules: Sequence[LifecycleRule]) -> dict[str, str]:
    """Terraform waits until it reads back what it sent."""
    return {_LEAST_SIZE_HEADER: rules[0].least_size_label or _LEAST_SIZES[0]}


def _parse_rule(entry: Element) -> LifecycleRule:
    if any(child.tag in ("Transition", "NoncurrentVersionTransition") for child in entry):
        raise UnsupportedError("lifecycle transitions, since it has one storage class; rules can only expire")
    parts = documents.elements(entry, ("ID", "Status", "Prefix", "Filter", *_ACTIONS))
    said: dict[str, str] = {
        name: documents.text_of(parts[name]) for name in ("ID", "Status", "Prefix") if name in parts
    }
    for action in _ACTIONS.keys() & parts.keys():
        said |= documents.children(parts[action], _ACTIONS[action])
    markers = said.get("ExpiredObjectDeleteMarker")
    rule = LifecycleRule(
        said.get("ID", ""),
        choice("Status", said.get("Status"), {"Enabled": True, "Disabled": False}),
        said.get("Prefix", ""),
        expire_days=integer("Days", said.get("Days")),
        expire_at=parse_time(said["Date"]) if "Date" in said else None,
        remove_markers=None
        if markers is None
        else choice("ExpiredObjectDeleteMarker", markers, {"true": True, "false": False}),
        noncurrent_days=integer("NoncurrentDays", said.get("NoncurrentDays")),
        noncurrent_kept=integer("NewerNoncurrentVersions", said.get("NewerNoncurrentVersions")),
        upload_days=integer("DaysAfterInitiation", said.get("DaysAfterInitiation")),
        has_bare_prefix="Prefix" in parts and "Filter" not in parts,
    )
    return _narrowed(rule, parts["Filter"]) if "Filter" in parts else rule


def _narrowed(rule: LifecycleRule, conditions: Element) -> LifecycleRule:
    """S3 wants several conditions within an <And>. Clients also leave that out, and then too all must hold."""
    for condition in conditions:
        if condition.tag == "And" and conditions.tag == "Filter":
            rule = _narrowed(rule, condition)
        elif condition.tag == "Prefix":
            shorter, longer = sorted([rule.prefix, documents.text_of(condition)], key=len)
            if not longer.startswith(shorter):
                raise MalformedXmlError("A rule has two prefixes, and no key can have both.")
            rule = replace(rule, prefix=longer)
        elif condition.tag == "Tag":
            tag = documents.children(condition, ("Key", "Value"))
            if tag.get("Key", "") in rule.tags:
                raise InvalidTagError("Two tags have the same name.")
            rule = replace(rule, tags=rule.tags | {tag.get("Key", ""): tag.get("Value", "")})
            check_tags(rule.tags, MAX_OBJECT_TAGS)
        elif condition.tag == _SIZES[0] and rule.larger_than_bytes is None:
            rule = replace(rule, larger_than_bytes=integer(condition.tag, documents.text_of(condition)))
        elif condition.tag == _SIZES[1] and rule.smaller_than_bytes is None:
            rule = replace(rule, smaller_than_bytes=integer(condition.tag, documents.text_of(condition)))
        else:
            raise MalformedXmlError(f"A filter may hold a Prefix, Tags, and one each of: {', '.join(_SIZES)}.")
    return rule


def _rule_fields(rule: LifecycleRule) -> Fields:
    date = None if rule.expire_at is None else replies.timestamp(rule.expire_at)
    values = (
        (rule.expire_days, date, rule.remove_markers),
        (rule.noncurrent_days, rule.noncurrent_kept),
        (rule.upload_days,),
    )
    actions = {
        action: _given(dict(zip(names, own, strict=True))) or None
        for (action, names), own in zip(_ACTIONS.items(), values, strict=True)
    }
    picked: Fields = {"Prefix": rule.prefix} if rule.has_bare_prefix else {"Filter": _filter_fields(rule)}
    return {"ID": rule.id, **picked, "Status": "Enabled" if rule.enabled else "Disabled", **actions}


def _filter_fields(rule: LifecycleRule) -> Fields:
    sizes = _given(dict(zip(_SIZES, (rule.larger_than_bytes, rule.smaller_than_bytes), strict=True)))
    tags: list[Fields] = [{"Key": name, "Value": value} for name, value in rule.tags.items()]
    count = bool(rule.prefix) + len(tags) + len(sizes)
    conditions: Fields = {"Prefix": rule.prefix if rule.prefix or not count else None, "Tag": tags, **sizes}
    return {"And": conditions} if count > 1 else conditions


def _given(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}
