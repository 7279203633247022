"""CORS: which web pages may use a bucket from a browser. It grants nothing: a request still needs its signature."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from xml.etree.ElementTree import Element

from starlette.requests import Request
from starlette.responses import Response

from zigzag_coordinator.catalog.records import CorsRule
from zigzag_coordinator.errors import InvalidRequestError, NoSuchBucketError
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import CorsRefusedError, MalformedXmlError, NoSettingError
from zigzag_coordinator.frontends.s3.request import HEADER_NAME, parse_count
from zigzag_coordinator.objects.buckets import Buckets

_METHODS = ("GET", "HEAD", "PUT", "POST", "DELETE")
_RULE_FIELDS = ("ID", "AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader", "MaxAgeSeconds")
_MAX_RULES = 100

# Also for a request without an Origin, or a cache would give its reply to a page that sends one.
VARY = {"vary": "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"}


async def get_rules(call: Call) -> Response:
    if not (rules := (await call.bucket()).settings.cors):
        raise NoSettingError("NoSuchCORSConfiguration", "CORS rules")
    return replies.document("CORSConfiguration", {"CORSRule": list(map(_rule_fields, rules))})


async def put_rules(call: Call) -> Response:
    if not 1 <= len(entries := (await call.document("CORSConfiguration")).findall("CORSRule")) <= _MAX_RULES:
        raise MalformedXmlError(f"<CORSConfiguration> must have from 1 to {_MAX_RULES} rules.")
    await _set_rules(call, tuple(map(_parse_rule, entries)))
    return Response()


async def delete_rules(call: Call) -> Response:
    await _set_rules(call, ())
    return Response(status_code=204)


async def preflight(buckets: Buckets, bucket: str, request: Request) -> Response:
    """Answer a browser's OPTIONS, which is never signed."""
    origin, method = request.headers.get("origin"), request.headers.get("access-control-request-method")
    if not (origin and method):
        raise InvalidRequestError("OPTIONS needs the headers Origin and Access-Control-Request-Method.")
    asked = ",".join(request.headers.getlist("access-control-request-headers")).lower().replace(",", " ").split()
    if (headers := allow(await _rules(buckets, bucket), origin, method, asked)) is None:
        raise CorsRefusedError("None of the bucket's CORS rules allows this origin, method and headers.")
    return Response(headers=headers)


async def reply_headers(buckets: Buckets, bucket: str, request: Request) -> dict[str, str]:
    """What lets a page see the reply to any other request."""
    if not (origin := request.headers.get("origin")):
        return {}
    return allow(await _rules(buckets, bucket), origin, request.method, []) or {}


def allow(rules: Sequence[CorsRule], origin: str, method: str, asked: Sequence[str]) -> dict[str, str] | None:
    """The headers of the first rule that allows all of this, if one does."""
    for rule in rules:
        if (
            method in rule.methods
            and _matches(rule.origins, origin)
            and all(_matches(rule.headers, name) for name in asked)
        ):
            anyone = "*" in rule.origins
            headers = {
                "allow-origin": "*" if anyone else origin,
                "allow-credentials": "" if anyone else "true",
                "allow-methods": ", ".join(rule.methods),
                "allow-headers": ", ".join(asked),
                "expose-headers": ", ".join(rule.exposed),
                "max-age": "" if rule.max_age_s is None else str(rule.max_age_s),
            }
            return {f"access-control-{name}": value for name, value in headers.items() if value}
    return None


def _matches(patterns: Sequence[str], text: str) -> bool:
    text = text.lower()
    for start, star, end in (pattern.lower().partition("*") for pattern in patterns):
        if text.startswith(start) and text[len(start) :].endswith(end) if star else text == start:
            return True
    return False


async def _rules(buckets: Buckets, bucket: str) -> Sequence[CorsRule]:
    with suppress(NoSuchBucketError):
        return (await buckets.get(bucket)).settings.cors
    return ()


async def _set_rules(call: Call, rules: tuple[CorsRule, ...]) -> None:
    await call.backend.buckets.configure(call.request.bucket, lambda settings: replace(settings, cors=rules))


def _parse_rule(entry: Element) -> CorsRule:
    if not {child.tag for child in entry} <= set(_RULE_FIELDS):
        raise MalformedXmlError(f"<CORSRule> may hold only: {', '.join(_RULE_FIELDS)}.")
    ids, origins, methods, headers, exposed, ages = (
        tuple(documents.text_of(child).strip() for child in entry.findall(name)) for name in _RULE_FIELDS
    )
    if not (origins and methods):
        raise MalformedXmlError("Each <CORSRule> needs an <AllowedOrigin> and an <AllowedMethod>.")
    if not set(methods) <= set(_METHODS):
        raise InvalidRequestError(f"A CORS rule's methods must be among {', '.join(_METHODS)}.")
    if any(pattern.count("*") > 1 for pattern in origins + headers):
        raise InvalidRequestError("An allowed origin or header may have only one `*`.")
    if not all(map(HEADER_NAME.fullmatch, exposed)):
        raise InvalidRequestError("Each <ExposeHeader> must be one header's name.")
    max_age_s = parse_count("MaxAgeSeconds", ages[0]) if ages else None
    return CorsRule(origins, methods, headers, exposed, max_age_s, ids[0] if ids else None)


def _rule_fields(rule: CorsRule) -> replies.Fields:
    lists = map(list, (rule.origins, rule.methods, rule.headers, rule.exposed))
    values: list[replies.Value] = [rule.id, *lists, rule.max_age_s]
    return dict(zip(_RULE_FIELDS, values, strict=True))
