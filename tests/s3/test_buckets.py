from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

from tests.harness import BUCKET
from tests.postgres import postgres_url  # noqa: F401
from tests.s3.clients import AWKWARD_KEYS, Upload, connect, read, refused, send, send_signed

LISTINGS = {"list_objects": "Contents", "list_objects_v2": "Contents", "list_object_versions": "Versions"}


def test_a_bucket_is_made_in_any_region_and_deleted_only_when_empty(shared_cluster, bucket):
    s3, name = connect(shared_cluster.endpoint, region_name="attic-2"), {"Bucket": f"{bucket}.new"}
    for _ in range(2):
        s3.create_bucket(**name, CreateBucketConfiguration={"LocationConstraint": "attic-2"})
    assert s3.get_bucket_location(**name)["LocationConstraint"] == "attic-2"
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    pages = s3.get_paginator("list_buckets").paginate(Prefix=bucket, PaginationConfig={"PageSize": 1})
    assert [[each["Name"] for each in page["Buckets"]] for page in pages] == [[bucket], [name["Bucket"]]]
    s3.put_object(**name, Key="k")
    with refused("BucketNotEmpty", 409):
        s3.delete_bucket(**name)
    s3.delete_object(**name, Key="k")
    s3.delete_bucket(**name)
    with refused("404"):
        s3.head_bucket(**name)


@pytest.mark.parametrize("name", ["ab", "Upper", "under_score", "a..b", "a-.b", "10.0.0.1"])
def test_a_name_that_no_host_could_have_is_refused(s3, name):
    with refused("InvalidBucketName", 400):
        s3.create_bucket(Bucket=name)


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_objects_and_uploads_list_in_byte_order_a_page_at_a_time(
    request, shared_cluster, bucket, make_cluster, database
):
    cluster = shared_cluster
    if database == "postgresql":
        cluster, bucket = make_cluster(nodes=4, k=2, database=request.getfixturevalue("postgres_url")), BUCKET
    s3, ordered = connect(cluster.endpoint), sorted(AWKWARD_KEYS, key=str.encode)
    for key in AWKWARD_KEYS:
        s3.put_object(Bucket=bucket, Key=key)
        Upload(s3, bucket, key)
    folders = sorted({key[: key.index("/") + 1] for key in ordered if "/" in key}, key=str.encode)
    for operation, field in (LISTINGS | {"list_multipart_uploads": "Uploads"}).items():
        for delimiter, prefixes in ("", []), ("/", folders):
            paginator = s3.get_paginator(operation)
            pages = list(paginator.paginate(Bucket=bucket, Delimiter=delimiter, PaginationConfig={"PageSize": 3}))
            found = [entry["Key"] for page in pages for entry in page.get(field, [])]
            assert found == [key for key in ordered if not (delimiter and delimiter in key)], operation
            assert [entry["Prefix"] for page in pages for entry in page.get("CommonPrefixes", [])] == prefixes
    for query, decode in ("", str), ("?encoding-type=url", unquote), ("?list-type=2", str), ("?versions=", str):
        listing = ElementTree.fromstring(send_signed("GET", f"{cluster.endpoint}/{bucket}{query}").body)
        assert [decode(key.text) for key in listing.iterfind("*/{*}Key")] == ordered


def test_a_key_that_xml_cannot_hold_lists_when_it_is_encoded(s3, bucket):
    s3.put_object(Bucket=bucket, Key="nul\0bell\a", Body=b"data")
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["Key"] == "nul\0bell\a"
    assert read(s3, bucket, "nul\0bell\a") == b"data"


def test_an_object_has_one_version_whose_id_is_null(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    (version,) = s3.list_object_versions(Bucket=bucket)["Versions"]
    assert (version["VersionId"], version["IsLatest"]) == ("null", True)
    with refused("InvalidArgument"):
        s3.delete_object(Bucket=bucket, Key="k", VersionId="other")
    assert read(s3, bucket, "k", VersionId="null") == b"data"


def test_cors_lets_the_named_origins_use_a_presigned_url_and_see_its_errors(s3, bucket):
    signed = s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})
    page = {"origin": "https://app.example.com"}
    asks = page | {"access-control-request-method": "PUT", "access-control-request-headers": "Content-Language"}
    assert send("OPTIONS", signed, headers=asks).error == (403, "AccessForbidden")
    rule = {"AllowedOrigins": ["https://*.example.com"], "AllowedMethods": ["PUT"], "AllowedHeaders": ["content-*"]}
    rule |= {"ExposeHeaders": ["ETag"], "MaxAgeSeconds": 60}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [rule]

    allowed = send("OPTIONS", signed, headers=asks)
    assert (allowed.status, allowed.headers["access-control-allow-headers"]) == (200, "content-language")
    for change in (
        {"origin": "https://example.com.evil.invalid"},
        {"access-control-request-method": "DELETE"},
        {"access-control-request-headers": "x-other"},
    ):
        assert send("OPTIONS", signed, headers=asks | change).status == 403
    for target, status in (signed, 200), (signed.replace("/k?", "/other?"), 403):
        reply = send("PUT", target, b"data", page)
        assert (reply.status, reply.headers["access-control-allow-origin"]) == (status, page["origin"])
        assert reply.headers["access-control-expose-headers"] == "ETag"
    s3.delete_bucket_cors(Bucket=bucket)
    assert "access-control-allow-origin" not in send("PUT", signed, b"data", page).headers
