import hashlib
import re
from base64 import b64encode
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from tests.client.proxy import Proxy
from tests.harness import ACCESS_KEY, BUCKET, SECRET_KEY
from tests.s3.clients import AWKWARD_KEYS, Signer, connect, keys_in, read, refused, send, send_signed
from zigzag_coordinator.catalog.namespace.access_keys import Grant, Key
from zigzag_coordinator.frontends.s3.auth.signature_v4 import presigned_url


def set_clock(patch, minutes):
    """Put the clock of each of botocore's signers off by this much."""
    then = datetime.now(UTC) + timedelta(minutes=minutes)
    for module in "botocore.auth", "botocore.crt.auth":
        patch.setattr(f"{module}.get_current_datetime", lambda **_: then)
    patch.setattr("botocore.auth.time", SimpleNamespace(time=then.timestamp))


@pytest.fixture(params=[None, "s3v4"], ids=["default", "v4"])
def presign(request, shared_cluster, bucket):
    """Left to itself, boto3 presigns with Signature V2."""
    s3 = connect(shared_cluster.endpoint, signature_version=request.param)

    def presign(operation, key="k", expiry_s=600, **parameters):
        return s3.generate_presigned_url(operation, {"Bucket": bucket, "Key": key, **parameters}, expiry_s)

    return presign


def test_a_presigned_url_writes_reads_and_deletes_any_key(s3, bucket, presign):
    for key in AWKWARD_KEYS:
        assert send("PUT", presign("put_object", key), key.encode()).status == 200
        reply = send("GET", presign("get_object", key, ResponseContentDisposition='attachment; filename="a b+é"'))
        assert reply.body == key.encode() == read(s3, bucket, key)
        assert reply.headers["content-disposition"].encode("latin-1").decode() == 'attachment; filename="a b+é"'
        assert send("DELETE", presign("delete_object", key)).status == 204
    assert keys_in(s3, bucket) == []


def test_a_presigned_url_does_only_what_was_signed_and_only_in_time(s3, bucket, presign, monkeypatch):
    signed, mismatch = presign("put_object"), (403, "SignatureDoesNotMatch")
    assert send("PUT", re.sub("Signature=", "Signature=0", signed), b"x").error == mismatch
    assert send("PUT", signed.replace("/k?", "/other?"), b"x").error == mismatch
    assert send("PUT", signed.replace("Expires=", "Expires=1"), b"x").error == mismatch
    assert send("PUT", f"{signed}&x-amz-meta-a=1", b"x").error == mismatch
    assert send("PUT", f"{signed}&tagging", b"x").error == mismatch
    assert send("GET", signed).error == mismatch
    assert send("PUT", signed, b"", {"x-amz-copy-source": f"{bucket}/secret"}).status == 403
    with monkeypatch.context() as patch:
        set_clock(patch, minutes=-2)
        expired = presign("put_object", expiry_s=60)
    assert send("PUT", expired, b"x").error == (403, "AccessDenied")
    assert keys_in(s3, bucket) == []


def test_headers_may_travel_in_a_presigned_urls_query(s3, shared_cluster, bucket):
    key = Key(ACCESS_KEY, SECRET_KEY, Grant("admin"))

    def put(query):
        return send(
            "PUT", presigned_url(key, shared_cluster.endpoint, bucket, "k", 60, method="PUT", query=query), b"x"
        )

    assert put({"x-amz-meta-a": "b c", "x-amz-checksum-crc32": "AAAAAA=="}).status == 200
    assert put({"x-amz-checksum-crc32": "AAAAAQ=="}).error == (400, "BadDigest")
    assert put({"x-amz-meta-a": "b\r\nc: d"}).error == put({"x-amz-meta-a\nb": "c"}).error == (400, "InvalidArgument")
    assert put({"x-amz-storage-class": "GLACIER"}).error == (501, "NotImplemented")
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"a": "b c"}


def test_our_own_presigned_url_survives_a_client_that_folds_dots(shared_cluster, bucket):
    key = Key(ACCESS_KEY, SECRET_KEY, Grant("admin"))
    for name in AWKWARD_KEYS:
        shared_cluster.client.put(bucket, name, name.encode())
        signed = presigned_url(key, shared_cluster.endpoint, bucket, name, 60)
        assert shared_cluster.http.get(signed, auth=None).content == name.encode()


def test_signature_v2_works_in_a_header_too(shared_cluster, bucket):
    s3 = connect(shared_cluster.endpoint, signature_version="s3")
    s3.put_object(Bucket=bucket, Key="a b", Body=b"data", Metadata={"a": "1"})
    assert (read(s3, bucket, "a b"), s3.list_objects(Bucket=bucket)["Contents"][0]["Key"]) == (b"data", "a b")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"x-amz-meta-a": "2"}, (403, "SignatureDoesNotMatch")),
        ({"Host": "elsewhere.invalid"}, (403, "SignatureDoesNotMatch")),
        ({"x-amz-content-sha256": hashlib.sha256(b"x").hexdigest()}, (403, "SignatureDoesNotMatch")),
        ({"x-amz-meta-added": "1"}, (403, "AccessDenied")),
        ({"X-Amz-Date": "yesterday"}, (403, "AccessDenied")),
        ({"Authorization": "AWS4-HMAC-SHA256 Credential=a"}, (400, "AuthorizationHeaderMalformed")),
        ({"Authorization": "Bearer a"}, (400, "InvalidArgument")),
        ({"Authorization": ""}, (403, "AccessDenied")),
    ],
)
def test_a_request_changed_after_signing_is_refused(s3, bucket, url, change, expected):
    headers = Signer().headers("PUT", f"{url}/k", {"x-amz-meta-a": "1"})
    assert send("PUT", f"{url}/k", b"x", headers | change).error == expected
    assert keys_in(s3, bucket) == []
    assert send("PUT", f"{url}/k", b"x", headers).status == 200


def test_a_wrong_key_is_named_as_such(shared_cluster, bucket):
    for keys, code in (("nobody", SECRET_KEY), "InvalidAccessKeyId"), ((ACCESS_KEY, "wrong"), "SignatureDoesNotMatch"):
        with refused(code, 403):
            connect(shared_cluster.endpoint, *keys).put_object(Bucket=bucket, Key="k")


@pytest.mark.parametrize(("minutes", "accepted"), [(-20, False), (-10, True), (10, True), (20, False)])
def test_a_clock_may_be_off_by_a_quarter_of_an_hour(s3, bucket, url, monkeypatch, minutes, accepted):
    with monkeypatch.context() as patch:
        set_clock(patch, minutes)
        reply = send_signed("PUT", f"{url}/k", b"x")
    assert reply.status == 200 if accepted else reply.error == (403, "RequestTimeTooSkewed")
    assert keys_in(s3, bucket) == ["k"] * accepted


@pytest.mark.parametrize("size", [5, 500_000])
def test_a_body_that_does_not_match_its_hash_changes_nothing(s3, bucket, url, size):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    removal = b"<Delete><Object><Key>k</Key></Object></Delete>"
    for header, value, code in [
        ("x-amz-content-sha256", hashlib.sha256(b"other").hexdigest(), "XAmzContentSHA256Mismatch"),
        ("x-amz-content-sha256", "nonsense", "InvalidArgument"),
        ("content-md5", b64encode(hashlib.md5(b"other").digest()).decode(), "BadDigest"),
        ("content-md5", "nonsense", "InvalidDigest"),
    ]:
        assert send_signed("PUT", f"{url}/k", bytes(size), {header: value}).error == (400, code)
        assert send_signed("POST", f"{url}?delete=", removal, {header: value}).error == (400, code)
    assert read(s3, bucket, "k") == b"old"


def test_the_signature_holds_behind_a_proxy_that_passes_host_on(shared_cluster, bucket):
    with closing(Proxy(shared_cluster.endpoint)) as proxy, closing(connect(proxy.endpoint)) as s3:
        s3.put_object(Bucket=bucket, Key="a~b(c)", Body=b"data")
        assert read(s3, bucket, "a~b(c)") == b"data"
    outside = f"https://files.example.com/{bucket}/{quote('a~b(c)')}"
    headers = Signer().headers("GET", outside) | {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https"}
    respelled = outside.replace("~", "%7e").replace("%28", "(")
    assert send("GET", respelled, headers=headers, via=shared_cluster.endpoint).body == b"data"


def test_a_host_under_the_domain_names_the_bucket(make_cluster):
    cluster = make_cluster(nodes=4, k=2, domain="s3.example.com")
    for key in "k", "v1/health", "ui":
        assert (
            send_signed("PUT", f"http://{BUCKET}.s3.example.com:9000/{key}", b"data", via=cluster.endpoint).status
            == 200
        )
        assert send_signed("GET", f"http://s3.example.com/{BUCKET}/{key}", via=cluster.endpoint).body == b"data"
    for version in None, "s3v4":
        s3 = connect("http://s3.example.com", signature_version=version, s3={"addressing_style": "virtual"})
        signed = s3.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": "k"})
        assert signed.startswith(f"http://{BUCKET}.s3.example.com/k?")
        assert send("GET", signed, via=cluster.endpoint).body == b"data"
