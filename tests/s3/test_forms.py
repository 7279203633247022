"""POST Object, from the form to what is stored. `test_form_parsers.py` has the grammar of bodies and policies."""

import hashlib
import json
import socket
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl, urlsplit
from xml.etree import ElementTree

import pytest

from tests.harness import BUCKET, KIB, MIB, random_bytes, wait_for
from tests.s3.clients import Signer, connect, keys_in, read, refused, send

BOUNDARY = "----boundary"
HEADERS = {"Content-Type": f"multipart/form-data; boundary={BOUNDARY}"}
DENIED, INVALID = (403, "AccessDenied"), (400, "InvalidArgument")


def base64(data):
    return b64encode(data).decode()


def part(name, data, filename=None):
    named = f'name="{name}"' + ("" if filename is None else f'; filename="{filename}"')
    return f"--{BOUNDARY}\r\nContent-Disposition: form-data; {named}\r\n\r\n".encode() + data + b"\r\n"


def encode(fields, data=b"new", filename="file.txt", after=b""):
    before = b"".join(part(name, value.encode()) for name, value in fields.items())
    return before + part("file", data, filename) + after + f"--{BOUNDARY}--\r\n".encode()


def sign(s3, bucket, fields=None, conditions=(), key="k", **arguments):
    """The fields of a form, whose policy allows exactly those given."""
    exact = [{name: value} for name, value in (fields or {}).items()]
    return s3.generate_presigned_post(bucket, key, dict(fields or {}), [*exact, *conditions], **arguments)["fields"]


def post(url, fields, *arguments, **named):
    return send("POST", url, encode(fields, *arguments, **named), HEADERS)


def set_policy(s3, bucket, effect, principal, action, under="", **more):
    resource = f"arn:aws:s3:::{bucket}/{under}*"
    statement = {"Effect": effect, "Principal": principal, "Action": action, "Resource": resource, **more}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [statement]}))


def make_key(cluster, permission, **limits):
    """Its access key, and a client that signs with it."""
    key = cluster.http.post("/v1/keys", json={"permission": permission, **limits}).raise_for_status().json()
    return key["access_key"], connect(cluster.endpoint, key["access_key"], key["secret_key"])


@pytest.fixture(scope="module", autouse=True)
def short_lived(shared_cluster, no_aws_account):
    """Made first, so that it expires while the other tests run."""
    return make_key(shared_cluster, "write", expires=(datetime.now(UTC) + timedelta(seconds=3)).isoformat())[1]


@pytest.fixture(scope="module")
def signers(shared_cluster):
    return {version: connect(shared_cluster.endpoint, signature_version=version) for version in ("s3", "s3v4")}


@pytest.fixture(params=["s3", "s3v4"], ids=["v2", "v4"])
def signer(request, signers):
    return signers[request.param]


@pytest.fixture
def _nothing_changes(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    yield
    assert (keys_in(s3, bucket), read(s3, bucket, "k")) == (["k"], b"old")


def test_a_signed_form_stores_its_file_under_the_files_name(s3, signer, bucket, url):
    data, fields = random_bytes(MIB + 1), sign(signer, bucket, key="in/${filename}")
    assert ("x-amz-signature" in fields) == (signer.meta.config.signature_version == "s3v4")
    reply = post(url, fields, data, "C:\\Photos\\é 1+1.png", after=part("submit", b"Upload"))
    assert (reply.status, reply.body, reply.headers["etag"]) == (204, b"", f'"{hashlib.md5(data).hexdigest()}"')
    assert reply.headers["location"] == f"{url}/in/%C3%A9%201%2B1.png"
    assert read(s3, bucket, "in/é 1+1.png") == data


@pytest.mark.usefixtures("_nothing_changes")
def test_a_form_can_do_only_what_was_signed(signer, shared_cluster, bucket, url):
    fields = sign(signer, bucket, {"Content-Type": "image/png"})
    for change in {"key": "other"}, {"Content-Type": "text/html"}, {"acl": "public-read"}, {"x-amz-meta-a": "1"}:
        assert post(url, fields | change).error == DENIED, change
    assert post(f"{shared_cluster.endpoint}/{BUCKET}", fields).error == DENIED
    assert post(url, sign(signer, bucket, ExpiresIn=-5)).error == DENIED
    assert post(url, fields | {"policy": sign(signer, bucket)["policy"]}).error == (403, "SignatureDoesNotMatch")
    assert post(url, {name: value for name, value in fields.items() if name != "policy"}).error == INVALID
    assert send("POST", url, encode({"key": "k"}), Signer().headers("POST", url, HEADERS)).error == INVALID


def test_an_anonymous_form_needs_a_policy_or_an_acl_that_lets_anyone_write(s3, bucket, url):
    assert post(url, {"key": "inbox/a"}).error == DENIED
    set_policy(s3, bucket, "Allow", "*", "s3:PutObject", under="inbox/")
    assert post(url, {"key": "inbox/a"}).status == 204
    assert post(url, {"key": "b"}).error == DENIED
    assert post(url, {"key": "inbox/c", "acl": "public-read"}).error == DENIED
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    assert post(url, {"key": "d"}).status == 204
    assert keys_in(s3, bucket) == ["d", "inbox/a"]


def test_the_form_chooses_its_reply(s3, bucket, url):
    def reply_to(**fields):
        return post(url, sign(s3, bucket, fields, key="a&b é"))

    for asked, status in ("200", 200), ("204", 204), ("404", 204), ("", 204):
        reply = reply_to(success_action_status=asked)
        assert (reply.status, reply.body) == (status, b"")
    etag, created = reply.headers["etag"], reply_to(success_action_status="201")
    document = ElementTree.fromstring(created.body)
    assert (created.status, document.tag) == (201, "PostResponse")
    shown = {"Location": f"{url}/a%26b%20%C3%A9", "Bucket": bucket, "Key": "a&b é", "ETag": etag}
    assert {child.tag: child.text for child in document} == shown
    for name in "success_action_redirect", "redirect":
        reply = reply_to(success_action_status="201", **{name: "https://app.example/done?id=7#top"})
        onward = urlsplit(reply.headers["location"])
        assert (reply.status, onward._replace(query="").geturl()) == (303, "https://app.example/done#top")
        assert dict(parse_qsl(onward.query)) == {"id": "7", "bucket": bucket, "key": "a&b é", "etag": etag}
    for unusable in "done.html", "javascript:alert(1)", "http://[":
        assert reply_to(success_action_redirect=unusable).status == 204


def test_fields_describe_the_object(s3, bucket, url):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    fields = {
        "Content-Type": "text/csv",
        "Cache-Control": "max-age=60",
        "Content-Disposition": "attachment",
        "Content-Encoding": "gzip",
        "X-Amz-Meta-Owner": "ann",
        "tagging": "<Tagging><TagSet><Tag><Key>a</Key><Value>b &amp; c</Value></Tag></TagSet></Tagging>",
        "acl": "public-read",
        "x-amz-storage-class": "STANDARD_IA",
        "x-amz-server-side-encryption": "AES256",
    }
    signed = sign(s3, bucket, fields, [["starts-with", "$x-amz-meta-name", ""]])
    reply = post(url, signed | {"x-amz-meta-name": "${filename}", "x-ignore-this": "1"})
    assert (reply.status, reply.headers["x-amz-server-side-encryption"]) == (204, "AES256")
    expected = {
        "ContentType": "text/csv",
        "CacheControl": "max-age=60",
        "ContentDisposition": "attachment",
        "ContentEncoding": "gzip",
        "Metadata": {"owner": "ann", "name": "file.txt"},
        "StorageClass": "STANDARD_IA",
        "ServerSideEncryption": "AES256",
        "VersionId": reply.headers["x-amz-version-id"],
    }
    head = s3.head_object(Bucket=bucket, Key="k")
    assert {name: head.get(name) for name in expected} == expected
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == [{"Key": "a", "Value": "b & c"}]
    assert send("GET", f"{url}/k").body == b"new"


def test_a_form_brings_its_own_encryption_key(s3, bucket, url):
    key, start = random_bytes(32), "x-amz-server-side-encryption-customer-"
    fields = {f"{start}algorithm": "AES256", f"{start}key": base64(key)}
    assert post(url, sign(s3, bucket, fields | {f"{start}key-MD5": base64(bytes(16))})).error == INVALID
    reply = post(url, sign(s3, bucket, fields | {f"{start}key-MD5": (md5 := base64(hashlib.md5(key).digest()))}))
    assert (reply.status, reply.headers[f"{start}key-md5"]) == (204, md5)
    assert read(s3, bucket, "k", SSECustomerAlgorithm="AES256", SSECustomerKey=key) == b"new"
    with refused("InvalidRequest", 400):
        read(s3, bucket, "k")


def test_a_checksum_in_a_field_is_tested_and_kept(s3, bucket, url):
    sha256, md5 = (base64(hashlib.new(name, b"new").digest()) for name in ("sha256", "md5"))
    for fields in {"Content-MD5": md5}, {"x-amz-checksum-algorithm": "SHA256"}, {"x-amz-checksum-sha256": sha256}:
        assert post(url, sign(s3, bucket, fields)).status == 204
        kept = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED").get("ChecksumSHA256")
        assert kept == (None if "Content-MD5" in fields else sha256)
    for fields in {"Content-MD5": md5}, {"x-amz-checksum-sha256": sha256}:
        assert post(url, sign(s3, bucket, fields), b"other").error == (400, "BadDigest")
    assert read(s3, bucket, "k") == b"new"


@pytest.mark.parametrize(("least", "most"), [(1, 10), (600 * KIB, MIB)])
def test_the_size_must_be_in_the_policys_range(s3, bucket, url, least, most):
    fields = sign(s3, bucket, conditions=[["content-length-range", least, most]])
    for size in least, most:
        assert post(url, fields, random_bytes(size)).status == 204
    assert post(url, fields, bytes(least - 1)).error == (400, "EntityTooSmall")
    assert post(url, fields, bytes(most + 1)).error == (400, "EntityTooLarge")
    assert read(s3, bucket, "k") == random_bytes(most)


@pytest.mark.usefixtures("_nothing_changes")
@pytest.mark.parametrize("size", [100, MIB])
def test_a_body_that_is_malformed_or_cut_short_stores_nothing(s3, bucket, url, size):
    fields, data, malformed = sign(s3, bucket), random_bytes(size), (400, "MalformedPOSTRequest")
    body = encode(fields, data)
    for cut in 30, -size // 2, -len(f"--{BOUNDARY}--\r\n"), -len("--\r\n"):
        assert send("POST", url, body[:cut], HEADERS).error == malformed, cut
    assert post(url, fields, data, after=f"--{BOUNDARY}\r\nno header\r\n\r\n\r\n".encode()).error == malformed
    assert post(url, fields, data, after=part("file", b"second", "b.txt")).error == INVALID
    assert send("POST", url, body.replace(b'name="file"', b'name="key"'), HEADERS).status == 400
    assert send("POST", url, body.replace(b'name="key"', b'name="other"'), HEADERS).error == INVALID

    where = urlsplit(url)
    head = f"POST {where.path} HTTP/1.1\r\nHost: {where.netloc}\r\nContent-Type: {HEADERS['Content-Type']}\r\n"
    for cut in -size // 2, -1:  # The second has its closing boundary, and lacks only a byte of what it promised.
        with socket.create_connection((where.hostname, where.port), timeout=60) as connection:
            connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body[:cut])
            connection.shutdown(socket.SHUT_WR)
            assert not connection.recv(100).startswith(b"HTTP/1.1 2")


@pytest.mark.usefixtures("_nothing_changes")
def test_a_field_with_a_bad_value_or_for_a_missing_feature_is_refused(s3, bucket, url):
    for name, value, error in [
        ("acl", "everyone", INVALID),
        ("tagging", "a=b", (400, "MalformedXML")),
        ("x-amz-storage-class", "COLD", (400, "InvalidStorageClass")),
        ("x-amz-server-side-encryption", "aws:kms", (501, "NotImplemented")),
        ("x-amz-website-redirect-location", "/other", (501, "NotImplemented")),
        ("x-amz-copy-source", f"{bucket}/k", INVALID),
        ("x-amz-write-offset-bytes", "3", INVALID),
    ]:
        assert post(url, sign(s3, bucket, {name: value})).error == error, name
    assert post(url, sign(s3, bucket, key="k" * 1025)).error == (400, "KeyTooLongError")
    assert post(url, sign(s3, bucket, key="${filename}"), filename="").error == INVALID


def test_a_control_character_in_a_field_never_reaches_a_header(s3, bucket, url):
    for value in "a\r\nX-Extra: 1", "a\nb", "a\0b", "a\x7f":
        for name in "Content-Type", "Content-Disposition", "x-amz-meta-a", "acl":
            assert post(url, sign(s3, bucket, {name: value})).error == INVALID, (name, value)
    assert post(url, sign(s3, bucket, {"x-amz-meta-a\tb": "1"})).error == INVALID
    assert keys_in(s3, bucket) == []
    for fields in {}, {"success_action_redirect": "http://app.example/\r\nX-Extra: 1"}:
        reply = post(url, sign(s3, bucket, fields, key="k\r\nX-Extra: 1"))
        assert (reply.status, reply.headers["x-extra"]) == (303 if fields else 204, None)
    assert keys_in(s3, bucket) == ["k\r\nX-Extra: 1"]


def test_a_form_may_do_no_more_than_its_signer(shared_cluster, s3, bucket, url):
    for permission, limits in ("read", {}), ("write", {"buckets": [BUCKET]}):
        assert post(url, sign(make_key(shared_cluster, permission, **limits)[1], bucket)).error == DENIED
    access_key, held = make_key(shared_cluster, "write", prefix="ann/")
    anywhere = sign(held, bucket, key="${filename}")
    assert post(url, anywhere | {"key": "bob/a"}).error == DENIED
    assert post(url, anywhere | {"key": "ann/a"}).status == 204

    public = sign(held, bucket, {"acl": "public-read"}, key="ann/public")
    assert post(url, public).error == DENIED
    set_policy(s3, bucket, "Allow", {"AWS": access_key}, "s3:PutObjectAcl")
    assert (post(url, public).status, send("GET", f"{url}/ann/public").body) == (204, b"new")

    shared_cluster.client.revoke_key(access_key)
    assert post(url, anywhere | {"key": "ann/b"}).error == (403, "InvalidAccessKeyId")
    assert keys_in(s3, bucket) == ["ann/a", "ann/public"]


def test_a_bucket_policy_sees_the_key_and_the_fields_and_can_deny(s3, bucket, url):
    set_policy(s3, bucket, "Deny", "*", "s3:PutObject", under="closed/")
    assert post(url, sign(s3, bucket, key="closed/${filename}")).error == DENIED
    unencrypted = {"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}}
    set_policy(s3, bucket, "Deny", "*", "s3:PutObject", Condition=unencrypted)
    assert post(url, sign(s3, bucket)).error == DENIED
    in_header = HEADERS | {"x-amz-server-side-encryption": "AES256"}  # No form acts on that, so it mustn't count.
    assert send("POST", url, encode(sign(s3, bucket)), in_header).error == DENIED
    assert keys_in(s3, bucket) == []
    assert post(url, sign(s3, bucket, {"x-amz-server-side-encryption": "AES256"})).status == 204


def test_a_form_is_sent_to_the_buckets_own_host(make_cluster):
    cluster, url = make_cluster(nodes=4, k=2, domain="s3.example.com"), f"http://{BUCKET}.s3.example.com/"
    for version in "s3", "s3v4":
        s3 = connect("http://s3.example.com", signature_version=version, s3={"addressing_style": "virtual"})
        form = s3.generate_presigned_post(BUCKET, version)
        assert form["url"] == url
        reply = send("POST", url, encode(form["fields"]), HEADERS, via=cluster.endpoint)
        assert (reply.status, reply.headers["location"]) == (204, url + version)
        assert cluster.client.get(BUCKET, version) == b"new"


def test_a_form_expires_with_its_key(short_lived, bucket, url):
    fields = sign(short_lived, bucket)
    wait_for(lambda: post(url, fields).status != 204, "the key to expire", interval_s=0.2)
    assert post(url, fields).error == (403, "InvalidAccessKeyId")
