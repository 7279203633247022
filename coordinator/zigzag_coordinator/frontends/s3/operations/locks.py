"""Object lock: a bucket's configuration, and each version's retention and legal hold."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.lock_rules import require_locking
from zigzag_coordinator.catalog.safeguards import UNLOCKED, DefaultRetention, Lock, Mode, Retention
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, NoLockError, NoSettingError, UnsupportedError
from zigzag_coordinator.frontends.s3.request import parse_time

_HEADER_PREFIX = "x-amz-object-lock-"

_MODE, _UNTIL, _HOLD = (_HEADER_PREFIX + name for name in ("mode", "retain-until-date", "legal-hold"))
_MODES: Mapping[str, Mode] = {"GOVERNANCE": "governance", "COMPLIANCE": "compliance"}
_HOLDS = {"ON": True, "OFF": False}


async def get_configuration(call: Call) -> Response:
    if not (protection := (await call.bucket()).protection).locking:
        raise NoSettingError("ObjectLockConfigurationNotFoundError", "object lock")
    rule: replies.Fields | None = None
    if default := protection.default_retention:
        rule = {"DefaultRetention": {"Mode": default.mode.upper(), "Days": default.days, "Years": default.years}}
    return replies.document("ObjectLockConfiguration", {"ObjectLockEnabled": "Enabled", "Rule": rule})


async def put_configuration(call: Call) -> Response:
    document = await call.document("ObjectLockConfiguration")
    default, rule = None, documents.elements(document, ("ObjectLockEnabled", "Rule")).get("Rule")
    documents.choice("ObjectLockEnabled", document.findtext("ObjectLockEnabled"), {"Enabled": True})
    for element in () if rule is None else documents.elements(rule, ("DefaultRetention",)).values():
        fields = documents.children(_without_event_hold(element), ("Mode", "Days", "Years"))
        if ("Days" in fields) == ("Years" in fields):
            raise MalformedXmlError("<DefaultRetention> needs either <Days> or <Years>.")
        days, years = (documents.integer(name, fields.get(name)) for name in ("Days", "Years"))
        default = DefaultRetention(documents.choice("Mode", fields.get("Mode"), _MODES), days, years)
    await call.backend.versions.set_locking(call.request.bucket, default, call.may(actions.WEAKEN_LOCKING))
    return Response()


async def get_retention(call: Call) -> Response:
    if (retention := (await _lock_of(call)).retention) is None:
        raise NoLockError("The version has no retention.")
    until = replies.fine_timestamp(retention.until)
    return replies.document("Retention", {"Mode": retention.mode.upper(), "RetainUntilDate": until})


async def put_retention(call: Call) -> Response:
    """An empty one removes it."""
    retention = None
    if fields := documents.children(_without_event_hold(await call.document("Retention")), ("Mode", "RetainUntilDate")):
        if "RetainUntilDate" not in fields:
            raise MalformedXmlError("<Retention> needs both a <Mode> and a <RetainUntilDate>, or neither.")
        retention = Retention.asked(
            documents.choice("Mode", fields.get("Mode"), _MODES), parse_time(fields["RetainUntilDate"])
        )
    return await _change(call, lambda lock: replace(lock, retention=retention))


async def get_legal_hold(call: Call) -> Response:
    if (is_held := (await _lock_of(call)).legal_hold) is None:
        raise NoLockError("The version has never had a legal hold.")
    return replies.document("LegalHold", {"Status": "ON" if is_held else "OFF"})


async def put_legal_hold(call: Call) -> Response:
    fields = documents.children(await call.document("LegalHold"), ("Status",))
    is_held = documents.choice("Status", fields.get("Status"), _HOLDS)
    return await _change(call, lambda lock: replace(lock, legal_hold=is_held))


def parse_lock(headers: Headers) -> Lock:
    """What a write asks for. A hold that is off asks for nothing, so it suits any bucket."""
    mode, until, hold = headers.get(_MODE), headers.get(_UNTIL), headers.get(_HOLD)
    if not (mode or until or hold):
        return UNLOCKED
    if bool(mode) != bool(until):
        raise InvalidArgumentError(f"{_MODE} and {_UNTIL} go together.")
    if (mode and mode.upper() not in _MODES) or (hold and hold.upper() not in _HOLDS):
        raise InvalidArgumentError(f"{_MODE} must be GOVERNANCE or COMPLIANCE, and {_HOLD} ON or OFF.")
    retention = Retention.asked(_MODES[mode.upper()], parse_time(until)) if mode and until else None
    return Lock(retention, _HOLDS[(hold or "OFF").upper()] or None)


def lock_headers(lock: Lock) -> dict[str, str]:
    headers = {} if lock.legal_hold is None else {_HOLD: "ON" if lock.legal_hold else "OFF"}
    if lock.retention:
        headers |= {_MODE: lock.retention.mode.upper(), _UNTIL: replies.fine_timestamp(lock.retention.until)}
    return headers


def _without_event_hold(parent: Element) -> Element:
    for element in [child for child in parent if "EventHold" in child.tag]:
        if "".join(element.itertext()).strip() not in ("", "OFF"):
            raise UnsupportedError("event holds; a legal hold keeps a version until it is lifted")
        parent.remove(element)
    return parent


async def _lock_of(call: Call) -> Lock:
    stored = await call.backend.objects.stat(*call.names, call.request.version_id)
    require_locking(call.request.bucket, stored.protection)
    return stored.lock


async def _change(call: Call, relock: Callable[[Lock], Lock]) -> Response:
    stored = await call.backend.versions.change_lock(
        *call.names, call.request.version_id, relock, call.may(actions.WEAKEN_LOCK), call.asks_to_bypass
    )
    return Response(headers=replies.version_headers(stored.shown_version))
