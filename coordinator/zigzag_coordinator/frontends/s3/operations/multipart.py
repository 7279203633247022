"""Multipart uploads."""

from dataclasses import replace
from urllib.parse import quote
from xml.etree.ElementTree import Element

from starlette.responses import Response

from zigzag_coordinator.catalog.records import Checksum, Upload, UploadedPart, UploadName
from zigzag_coordinator.errors import InvalidRequestError, NoSuchUploadError, PreconditionFailedError
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.conditions import CREATES, REQUEST_TAG, tag_facts
from zigzag_coordinator.frontends.http import client_scheme
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums, documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError
from zigzag_coordinator.frontends.s3.facts import header_facts
from zigzag_coordinator.frontends.s3.operations.encryption import customer_key, encryption_headers, parse_secrecy
from zigzag_coordinator.frontends.s3.operations.listing import Listing
from zigzag_coordinator.frontends.s3.operations.writes import NewObject, write_guard, written_headers
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import parse_count, parse_time
from zigzag_coordinator.objects.checksums import ALGORITHMS, CRC64, can_combine
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.encryption.keychain import open_with
from zigzag_coordinator.objects.limits import MAX_PAGE, MAX_PARTS
from zigzag_coordinator.objects.part_assembly import Manifest, NamedPart

_CHECKSUM_FIELDS = {f"Checksum{algorithm}": algorithm for algorithm in ALGORITHMS}
_NO_OBJECT_YET = {CREATES: ["false"]}
_PART_BYTES = 200  # Roughly, in a manifest.


async def create_upload(call: Call) -> Response:
    new = await NewObject.admit(replace(call, permit=call.permit.knowing(_NO_OBJECT_YET)))
    headers = call.request.headers
    algorithm = checksums.parse_algorithm(headers.get(checksums.ALGORITHM_HEADER))
    composite = _is_composite(algorithm, checksums.parse_type(headers.get(checksums.TYPE_HEADER)))
    upload = await call.backend.multipart.create(
        *call.names,
        attributes=new.attributes,
        algorithm=algorithm,
        composite=composite,
        lock=new.lock,
        secrecy=new.secrecy,
        facts=header_facts(call.request) | tag_facts(REQUEST_TAG, new.attributes.tags),
    )
    chosen = (
        {checksums.ALGORITHM_HEADER: algorithm, checksums.TYPE_HEADER: checksums.type_name(composite)}
        if algorithm
        else {}
    )
    chosen |= encryption_headers(upload.envelope, new.secrecy.customer_key)
    return replies.document("InitiateMultipartUploadResult", _name_fields(upload.name), headers=chosen)


async def put_part(call: Call) -> Response:
    number, (upload, key) = part_number(call), await admit_to_upload(call)
    payload = call.data(keep=upload.algorithm)
    part = await call.backend.multipart.put_part(upload, number, payload.pieces, payload.size, payload.digests, key)
    shown = checksums.as_headers(part.checksum) | checksums.as_headers(payload.digests.claim)
    return Response(headers={"etag": replies.quoted(part.etag), **shown, **encryption_headers(upload.envelope, key)})


async def complete_upload(call: Call) -> Response:
    request, key = call.request, customer_key(call)
    try:
        upload, _ = await admit_to_upload(call, completes=True)
        if key:
            open_with(upload.envelope, key)
    except NoSuchUploadError:  # If it has been completed, this only repeats the answer.
        if not call.may(call.action):
            call.require(actions.LIST_PARTS)
    entries = (await call.document("CompleteMultipartUpload", documents.LONG_BYTES, claims=False)).findall("Part")
    if not 1 <= len(entries) <= MAX_PARTS:
        raise MalformedXmlError(f"<CompleteMultipartUpload> must name from 1 to {MAX_PARTS:,} parts.")
    manifest = Manifest(
        await compute(len(entries) * _PART_BYTES, lambda: list(map(_parse_part, entries))),
        checksums.parse_claim(request.headers),
        checksums.parse_type(request.headers.get(checksums.TYPE_HEADER)),
        request.header_count("x-amz-mp-object-size"),
    )
    stored = await call.backend.multipart.complete(upload_name(call), manifest, write_guard(request))
    location = f"{client_scheme(call.http)}://{request.headers.get('host', '')}{quote(request.path)}"
    fields = {"Location": location, "Bucket": request.bucket, "Key": request.key, "ETag": replies.quoted(stored.etag)}
    fields |= checksums.object_fields(stored)
    return replies.document("CompleteMultipartUploadResult", fields, headers=await written_headers(call, stored, key))


async def abort_upload(call: Call) -> Response:
    if (begun := call.request.headers.get("x-amz-if-match-initiated-time")) is not None:
        upload = await call.backend.multipart.get(upload_name(call))
        if int(parse_time(begun)) != int(upload.created_at):
            raise PreconditionFailedError(f"The upload was begun at {replies.timestamp(upload.created_at)}.")
    await call.backend.multipart.abort(upload_name(call))
    return Response(status_code=204)


async def list_parts(call: Call) -> Response:
    after, limit = call.request.count("part-number-marker", 0), min(call.request.count("max-parts", MAX_PAGE), MAX_PAGE)
    upload, found = await call.backend.multipart.parts(upload_name(call), after, limit + 1)
    parts = found[:limit]
    return replies.document(
        "ListPartsResult",
        {
            **_name_fields(upload.name),
            **_upload_fields(upload),
            "PartNumberMarker": after,
            "NextPartNumberMarker": parts[-1].number if parts else after,
            "MaxParts": limit,
            "IsTruncated": 0 < limit < len(found),
            "Part": list(map(_part_fields, parts)),
        },
    )


async def list_uploads(call: Call) -> Response:
    request, listing = call.request, Listing.parse(call.request, "max-uploads")
    after = request.query.get("key-marker", ""), request.query.get("upload-id-marker", "")
    found = await call.backend.multipart.page(
        request.bucket, listing.prefix, listing.delimiter, after, listing.limit + 1
    )
    page = found[: listing.limit]
    last = page[-1] if page else ""
    next_key, next_id = (last, "") if isinstance(last, str) else (last.name.key, last.name.id)
    listed: list[Fields] = [
        {"Key": listing.encode(upload.name.key), "UploadId": upload.name.id}
        | {"Initiated": replies.timestamp(upload.created_at), **_upload_fields(upload)}
        for upload in page
        if isinstance(upload, Upload)
    ]
    return replies.document(
        "ListMultipartUploadsResult",
        {
            "Bucket": request.bucket,
            **listing.echo(),
            "KeyMarker": listing.encode(after[0]),
            "UploadIdMarker": after[1],
            "NextKeyMarker": listing.encode(next_key),
            "NextUploadIdMarker": next_id,
            "MaxUploads": listing.limit,
            "IsTruncated": 0 < listing.limit < len(found),
            "Upload": listed,
            "CommonPrefixes": listing.common_prefixes([entry for entry in page if isinstance(entry, str)]),
        },
    )


async def admit_to_upload(call: Call, completes: bool = False) -> tuple[Upload, bytes | None]:
    """With the client's key. A policy sees the headers that began the upload, since its parts don't repeat them."""
    upload = await call.backend.multipart.get(upload_name(call))
    begun = {name: upload.facts.get(name, []) for name in {*upload.facts, *call.permit.facts} if _is_of_object(name)}
    call.permit.knowing(begun if completes else begun | _NO_OBJECT_YET).require(call.action, call.request.key)
    secrecy = parse_secrecy(call)
    if secrecy.with_master_key and not upload.envelope:
        raise InvalidRequestError("The upload wasn't begun with encryption, so no part of it can have that.")
    return upload, secrecy.customer_key


def upload_name(call: Call) -> UploadName:
    return UploadName(*call.names, call.request.query["uploadId"])


def part_number(call: Call) -> int:
    return parse_count("partNumber", call.request.query.get("partNumber", ""))


def _is_of_object(fact: str) -> bool:
    return fact.startswith(("s3:x-amz-", "s3:requestobjecttag")) and fact != "s3:x-amz-copy-source"


def _is_composite(algorithm: str | None, asked: bool | None) -> bool:
    """The pairs of algorithm and type are S3's, and so are the defaults."""
    if algorithm is None:
        if asked is not None:
            raise InvalidRequestError(f"{checksums.TYPE_HEADER} needs {checksums.ALGORITHM_HEADER}.")
        return False
    composite = algorithm != CRC64 if asked is None else asked
    if algorithm == CRC64 if composite else not can_combine(algorithm):
        raise InvalidRequestError(f"{algorithm} can't be a {checksums.type_name(composite)} checksum.")
    return composite


def _parse_part(entry: Element) -> NamedPart:
    fields = {
        name: text.strip()
        for name, text in documents.children(entry, ("PartNumber", "ETag", *_CHECKSUM_FIELDS)).items()
    }
    if not {"PartNumber", "ETag"} <= fields.keys():
        raise MalformedXmlError("Each <Part> needs a <PartNumber> and an <ETag>.")
    claims = [Checksum(algorithm, fields[name]) for name, algorithm in _CHECKSUM_FIELDS.items() if fields.get(name)]
    return NamedPart(parse_count("PartNumber", fields["PartNumber"]), fields["ETag"].strip('"'), claims)


def _name_fields(name: UploadName) -> Fields:
    return {"Bucket": name.bucket, "Key": name.key, "UploadId": name.id}


def _upload_fields(upload: Upload) -> Fields:
    return {
        "Initiator": replies.OWNER,
        "Owner": replies.OWNER,
        "StorageClass": upload.attributes.storage_class,
        "ChecksumAlgorithm": upload.algorithm,
        "ChecksumType": upload.algorithm and checksums.type_name(upload.composite),
    }


def _part_fields(part: UploadedPart) -> Fields:
    return {
        "PartNumber": part.number,
        "LastModified": replies.timestamp(part.modified_at),
        "ETag": replies.quoted(part.etag),
        "Size": part.size,
        **checksums.as_fields(part.checksum),
    }
