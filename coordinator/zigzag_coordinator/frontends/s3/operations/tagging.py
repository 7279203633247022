"""Tags, of objects and of buckets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from urllib.parse import parse_qsl
from xml.etree.ElementTree import Element

from starlette.responses import Response

from zigzag_coordinator.errors import InvalidTagError
from zigzag_coordinator.frontends.access.conditions import REQUEST_TAG, tag_facts
from zigzag_coordinator.frontends.http import from_header
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, NoSettingError
from zigzag_coordinator.objects.limits import MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, check_tags


async def get_object_tags(call: Call) -> Response:
    stored = await call.stat()
    return _reply(stored.attributes.tags, replies.version_headers(stored.shown_version))


async def put_object_tags(call: Call) -> Response:
    tags = parse_tagging(await call.document("Tagging"))
    call = replace(call, permit=call.permit.knowing(tag_facts(REQUEST_TAG, tags)))
    await call.permit.admit(call.backend, call.action, call.request.key)
    check_tags(tags, MAX_OBJECT_TAGS)
    return await _set_object_tags(call, tags, 200)


async def delete_object_tags(call: Call) -> Response:
    return await _set_object_tags(call, {}, 204)


async def get_bucket_tags(call: Call) -> Response:
    if not (tags := (await call.bucket()).settings.tags):
        raise NoSettingError("NoSuchTagSet", "tags")
    return _reply(tags)


async def put_bucket_tags(call: Call) -> Response:
    check_tags(tags := parse_tagging(await call.document("Tagging")), MAX_BUCKET_TAGS)
    return await _set_bucket_tags(call, tags)


async def delete_bucket_tags(call: Call) -> Response:
    return await _set_bucket_tags(call, {})


def parse_tagging(document: Element) -> dict[str, str]:
    if (tag_set := document.find("TagSet")) is None:
        raise MalformedXmlError("<Tagging> needs a <TagSet>.")
    return parse_tags(tag_set)


def parse_tags(tag_set: Element) -> dict[str, str]:
    tags = [documents.children(tag, ("Key", "Value")) for tag in tag_set]
    return _unique([(tag.get("Key", ""), tag.get("Value", "")) for tag in tags])


def parse_tagging_header(value: str) -> dict[str, str]:
    if value.count("&") > MAX_BUCKET_TAGS:  # Far too many, so they aren't worth parsing.
        raise InvalidTagError(f"An object may have {MAX_OBJECT_TAGS} tags.")
    try:
        return _unique(parse_qsl(from_header("x-amz-tagging", value), keep_blank_values=True, errors="strict"))
    except UnicodeDecodeError:
        raise InvalidTagError("X-Amz-Tagging must be a URL's query, in UTF-8.") from None


async def _set_object_tags(call: Call, tags: dict[str, str], status: int) -> Response:
    stored = await call.backend.objects.describe(
        *call.names, lambda old: replace(call.checked(old).attributes, tags=tags), call.request.version_id
    )
    return Response(None, status, replies.version_headers(stored.shown_version))


async def _set_bucket_tags(call: Call, tags: dict[str, str]) -> Response:
    await call.backend.buckets.configure(call.request.bucket, lambda settings: replace(settings, tags=tags))
    return Response(status_code=204)


def _unique(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    if len(tags := dict(sorted(pairs))) < len(pairs):
        raise InvalidTagError("Two tags have the same name.")
    return tags


def _reply(tags: Mapping[str, str], headers: Mapping[str, str] | None = None) -> Response:
    listed: list[replies.Fields] = [{"Key": name, "Value": value} for name, value in tags.items()]
    return replies.document("Tagging", {"TagSet": {"Tag": listed}}, headers=headers)
