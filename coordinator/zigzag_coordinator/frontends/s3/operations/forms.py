"""POST Object: an upload from an HTML form. Its fields stand for a PUT's headers, and its policy for a signature."""

import time
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote, urlencode, urlsplit, urlunsplit

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_common.server.bodies import stream_body
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.frontends.http import client_scheme
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.auth.callers import Caller, find_key
from zigzag_coordinator.frontends.s3.auth.form_policy import FormClaim, FormPolicy
from zigzag_coordinator.frontends.s3.auth.signature_v4 import UNSIGNED_PAYLOAD
from zigzag_coordinator.frontends.s3.bodies import checksums, documents
from zigzag_coordinator.frontends.s3.bodies.checksums import S3Digests
from zigzag_coordinator.frontends.s3.bodies.form import open_form, within
from zigzag_coordinator.frontends.s3.bodies.payload import Payload
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.features import check_features
from zigzag_coordinator.frontends.s3.operations.attributes import CONTENT_HEADERS
from zigzag_coordinator.frontends.s3.operations.tagging import parse_tagging
from zigzag_coordinator.frontends.s3.operations.writes import NewObject
from zigzag_coordinator.frontends.s3.request import AMZ, HEADER_NAME, as_header
from zigzag_coordinator.objects.limits import MAX_PUT_BYTES

_AS_HEADERS = {"acl": "x-amz-acl"} | {name: name for name in ("content-type", "content-md5", *CONTENT_HEADERS)}
# A policy would see these, though no form acts on them.
_NOT_FOR_FORMS = ("x-amz-copy-source", "x-amz-metadata-directive", "x-amz-write-offset-bytes")


async def post_object(outer: Call) -> Response:
    body = stream_body(outer.http, MAX_PUT_BYTES)
    form = await open_form(outer.request.sent_headers.get("content-type", ""), body)
    if not (key := (fields := form.fields).get("key")):
        raise InvalidArgumentError("The form needs a `key`, before its file.")
    pieces, caller = form.pieces, outer.caller
    if claim := FormClaim.from_fields(fields):
        signer = await find_key(outer.backend.keyring, claim.access_key)
        claim.verify(signer.secret_key, time.time())
        (policy := FormPolicy.parse(claim.policy)).check(fields, outer.request.bucket, time.time())
        pieces, caller = within(pieces, policy.sizes), Caller(signer, UNSIGNED_PAYLOAD)
    elif caller.key:  # Its signature doesn't cover the fields, so it would be good for any.
        raise InvalidArgumentError("A form is signed by its policy, and not in its URL or its headers.")

    check_features(headers := _headers_of(fields))
    request = replace(outer.request, key=key, query={}, headers=headers)
    call = await Call.open(outer.backend, request, caller, outer.http, outer.action)
    call.permit.require_chance(call.action, key)
    tags = parse_tagging(documents.parse(fields["tagging"].encode(), "Tagging")) if fields.get("tagging") else None
    new = await NewObject.admit(call, tags)
    stored, described = await new.store(call, Payload(pieces, None, _digests_for(headers)), lambda _: None)
    return _reply(call, fields, stored, described)


def _headers_of(fields: dict[str, str]) -> Headers:
    headers: dict[bytes, bytes] = {}
    for given, value in fields.items():
        if name := _AS_HEADERS.get(given, given if given.startswith(AMZ) else None):
            if not HEADER_NAME.fullmatch(name) or name in _NOT_FOR_FORMS or name.encode() in headers:
                raise InvalidArgumentError(f"The form can't have the field {given[:80]!r}.")
            headers[name.encode()] = as_header(name, value).encode("latin-1")
    return Headers(raw=[(name, value) for name, value in headers.items() if value or name.startswith(b"x-amz-meta-")])


def _digests_for(headers: Headers) -> S3Digests:
    claim, named = checksums.parse_claim(headers), checksums.parse_algorithm(headers.get(checksums.ALGORITHM_HEADER))
    digests = S3Digests([claim.algorithm if claim else named], checksums.parse_md5(headers.get("content-md5")))
    digests.claim = claim
    return digests


def _reply(call: Call, fields: dict[str, str], stored: StoredObject, headers: dict[str, str]) -> Response:
    request, etag = call.request, replies.quoted(stored.etag)
    named = {"bucket": request.bucket, "key": request.key, "etag": etag}
    if onward := _redirect(fields.get("success_action_redirect") or fields.get("redirect", ""), named):
        return Response(None, 303, headers | {"location": onward})
    path = quote(request.path.rstrip("/") + "/" + request.key)
    headers["location"] = f"{client_scheme(call.http)}://{request.sent_headers.get('host', '')}{path}"
    if (status := fields.get("success_action_status")) != "201":
        return Response(None, 200 if status == "200" else 204, headers)
    shown = {"Location": headers["location"], "Bucket": request.bucket, "Key": request.key, "ETag": etag}
    return replies.document("PostResponse", shown, 201, headers, namespace=None)


def _redirect(url: str, named: dict[str, str]) -> str | None:
    """As at Amazon, a URL that can't be read counts as none."""
    with suppress(ValueError):
        parts = urlsplit(quote(url.strip(), safe="%/:?#[]@!$&'()*+,;="))
        if parts.scheme in ("http", "https") and parts.hostname:
            query = "&".join(filter(None, [parts.query, urlencode(named, quote_via=quote)]))
            return urlunsplit(parts._replace(query=query))
    return None
