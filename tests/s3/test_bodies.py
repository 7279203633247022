import hashlib
import io
import ssl
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.client.proxy import Proxy
from tests.client.test_tls import certificate_file  # noqa: F401
from tests.harness import KIB, MIB, random_bytes
from tests.properties import seeded
from tests.s3.clients import Signer, connect, keys_in, read, refused, send, send_signed
from tests.s3.test_objects import checksum
from zigzag_coordinator.frontends.s3.bodies.chunked import ChunkDecoder

DATA = random_bytes(300 * KIB)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def chunked_put(url, kind, data=DATA, claimed=DATA):
    """The headers and the body of a PUT in chunks of 64 KiB."""
    signed, has_trailer, signer = "HMAC" in kind, kind.endswith("TRAILER"), Signer()
    headers = {"x-amz-content-sha256": f"STREAMING-{kind}", "x-amz-decoded-content-length": str(len(data))}
    headers |= {"content-encoding": "aws-chunked"} | ({"x-amz-trailer": "x-amz-checksum-crc32c"} if has_trailer else {})
    headers = signer.headers("PUT", url, headers)
    signatures = [headers["Authorization"].rpartition("=")[2]]

    def sign(what, *hashes):
        lines = f"AWS4-HMAC-SHA256-{what}", headers["X-Amz-Date"], signer.credential_scope(signer.request)
        signatures.append(signer.signature("\n".join([*lines, signatures[-1], *hashes]), signer.request))
        return signatures[-1]

    body = b""
    for chunk in [data[start : start + 64 * KIB] for start in range(0, len(data), 64 * KIB)] + [b""]:
        extension = f";chunk-signature={sign('PAYLOAD', sha256(b''), sha256(chunk))}" if signed else ""
        body += f"{len(chunk):x}{extension}\r\n".encode() + (chunk and chunk + b"\r\n")
    if has_trailer:
        line = f"x-amz-checksum-crc32c:{checksum('CRC32C', claimed)}".encode()
        body += line + b"\r\n"
        if signed:
            body += b"x-amz-trailer-signature:" + sign("TRAILER", sha256(line + b"\n")).encode() + b"\r\n"
    return headers, body + b"\r\n"


def flipped(body, position):
    return body[:position] + bytes([body[position] ^ 1]) + body[position + 1 :]


def test_boto3s_trailing_checksum_over_tls_leaves_no_framing_behind(shared_cluster, bucket, certificate_file):  # noqa: F811
    context, sent = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(certificate_file)
    with closing(Proxy(shared_cluster.endpoint, context)) as proxy:
        s3 = connect(proxy.endpoint, verify=str(certificate_file))
        s3.meta.events.register("before-send.s3.PutObject", lambda request, **_: sent.append(request.headers))
        for data, coding in (b"", {}), (b"small", {"ContentEncoding": "gzip"}), (random_bytes(3 * MIB), {}):
            s3.put_object(Bucket=bucket, Key="k", Body=io.BytesIO(data), **coding)
            reply = s3.get_object(Bucket=bucket, Key="k")
            assert (reply["Body"].read(), reply["ChecksumCRC32"]) == (data, checksum("CRC32", data))
            assert reply.get("ContentEncoding") == coding.get("ContentEncoding")
    assert {headers["X-Amz-Content-SHA256"] for headers in sent} == {b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"}


@pytest.mark.parametrize(
    "kind", ["AWS4-HMAC-SHA256-PAYLOAD", "AWS4-HMAC-SHA256-PAYLOAD-TRAILER", "UNSIGNED-PAYLOAD-TRAILER"]
)
def test_a_chunked_body_is_stored_only_if_all_of_it_is_as_it_was_sent(s3, bucket, url, kind):
    headers, body = chunked_put(f"{url}/k", kind)
    tampered = (403, "SignatureDoesNotMatch") if "HMAC" in kind else (400, "BadDigest")
    assert send("PUT", f"{url}/k", flipped(body, 290 * KIB), headers).error == tampered
    for cut in 100, body.rindex(b"\r\n0") + 2:
        assert send("PUT", f"{url}/k", body[:cut], headers).error == (400, "IncompleteBody")
    if kind.endswith("TRAILER"):
        trailer = body.rindex(b"x-amz-checksum")
        assert send("PUT", f"{url}/k", body[:trailer] + b"\r\n", headers).error == (400, "MalformedTrailerError")
        assert send("PUT", f"{url}/k", flipped(body, trailer + 23), headers).error == tampered
        wrong_headers, wrong_body = chunked_put(f"{url}/k", kind, claimed=b"other")
        assert send("PUT", f"{url}/k", wrong_body, wrong_headers).error == (400, "BadDigest")
    assert keys_in(s3, bucket) == []
    assert send("PUT", f"{url}/k", body, headers).status == 200
    assert read(s3, bucket, "k") == DATA


def test_chunks_that_do_not_add_up_or_are_not_declared_are_refused(s3, bucket, url):
    body, length = b"4\r\ndata\r\n0\r\n\r\n", "x-amz-decoded-content-length"
    streaming = {"x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER"}
    assert send_signed("PUT", f"{url}/k", body, streaming | {length: "5"}).error == (400, "IncompleteBody")
    assert send_signed("PUT", f"{url}/k", body, {length: "4"}).error == (400, "InvalidRequest")
    assert keys_in(s3, bucket) == []


@seeded
@given(st.lists(st.sampled_from([b"a", b"\r\n", b"0\r\n\r\n", bytes(40)]), max_size=6), st.integers(1, 30))
def test_the_decoder_does_not_mind_where_the_body_is_cut(chunks, step):
    body = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in chunks) + b"0\r\nName: value\r\n\r\n"
    decoder = ChunkDecoder(None)
    data = [piece for start in range(0, len(body), step) for piece in decoder.feed(body[start : start + step])]
    assert (b"".join(data), decoder.finish()) == (b"".join(chunks), {"name": "value"})


def test_an_empty_put_and_an_early_refusal_leave_the_client_working(shared_cluster, bucket):
    s3 = connect(shared_cluster.endpoint, retries={"total_max_attempts": 1})  # A retry would hide a broken connection.
    for expect in True, False:

        def set_expect(request, expect=expect, **_):
            del request.headers["Expect"]
            if expect:
                request.headers["Expect"] = "100-continue"

        s3.meta.events.register("before-sign.s3.PutObject", set_expect)
        for size in 0, 10, 3 * MIB:
            s3.put_object(Bucket=bucket, Key="empty", Body=io.BytesIO())
            assert read(s3, bucket, "empty") == b""
            with refused("NotImplemented"):
                s3.put_object(Bucket=bucket, Key="k", Body=io.BytesIO(bytes(size)), StorageClass="GLACIER")
            with refused("NoSuchBucket"):
                s3.put_object(Bucket=f"{bucket}-not", Key="k", Body=io.BytesIO(bytes(size)))
            assert keys_in(s3, bucket) == ["empty"]
