"""Multipart uploads."""

from urllib.parse import quote
from xml.etree.ElementTree import Element

from starlette.responses import Response

from zigzag_coordinator.catalog.records import Checksum, Upload, UploadedPart, UploadName
from zigzag_coordinator.errors import InvalidRequestError
from zigzag_coordinator.frontends.http import client_scheme
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums, documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError
from zigzag_coordinator.frontends.s3.operations.attributes import parse_attributes
from zigzag_coordinator.frontends.s3.operations.listing import Listing
from zigzag_coordinator.frontends.s3.operations.locks import parse_lock
from zigzag_coordinator.frontends.s3.operations.writes import write_guard, written_headers
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import parse_count
from zigzag_coordinator.objects.checksums import ALGORITHMS, CRC64, can_combine
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.limits import MAX_PAGE, MAX_PARTS
from zigzag_coordinator.objects.part_assembly import Manifest, NamedPart

_CHECKSUM_FIELDS = {f"Checksum{algorithm}": algorithm for algorithm in ALGORITHMS}
_PART_BYTES = 200  # Roughly, in a manifest.


async def create_upload(call: Call) -> Response:
    headers = call.request.headers
    algorithm = checksums.parse_algorithm(headers.get(checksums.ALGORITHM_HEADER))
    composite = _is_composite(algorithm, checksums.parse_type(headers.get(checksums.TYPE_HEADER)))
    attributes, lock = parse_attributes(headers), parse_lock(headers)
    upload = await call.backend.multipart.create(*call.names, attributes, algorithm, composite, lock)
    chosen = (
        {checksums.ALGORITHM_HEADER: algorithm, checksums.TYPE_HEADER: checksums.type_name(composite)}
        if algorithm
        else {}
    )
    return replies.document("InitiateMultipartUploadResult", _name_fields(upload.name), headers=chosen)


async def put_part(call: Call) -> Response:
    multipart, name, number = call.backend.multipart, upload_name(call), part_number(call)
    payload = call.data(keep=(await multipart.get(name)).algorithm)
    part = await multipart.put_part(name, number, payload.pieces, payload.size, payload.digests)
    shown = checksums.as_headers(part.checksum) | checksums.as_headers(payload.digests.claim)
    return Response(headers={"etag": replies.quoted(part.etag), **shown})


async def complete_upload(call: Call) -> Response:
    request = call.request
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
    return replies.document("CompleteMultipartUploadResult", fields, headers=await written_headers(call, stored))


async def abort_upload(call: Call) -> Response:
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


def upload_name(call: Call) -> UploadName:
    return UploadName(*call.names, call.request.query["uploadId"])


def part_number(call: Call) -> int:
    return parse_count("partNumber", call.request.query.get("partNumber", ""))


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
        "StorageClass": replies.STORAGE_CLASS,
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
