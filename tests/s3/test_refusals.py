import pytest

from tests.harness import MIB
from tests.s3.clients import read, send_signed

REMOVAL = "<Delete><Object><Key>k</Key></Object></Delete>"


@pytest.fixture(autouse=True)
def _nothing_changes(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    before = s3.list_objects_v2(Bucket=bucket)["Contents"]
    yield
    assert (s3.list_objects_v2(Bucket=bucket)["Contents"], read(s3, bucket, "k")) == (before, b"old")


def test_a_sub_resource_that_is_not_here_is_never_taken_for_the_plain_request(url):
    for method in "GET", "PUT", "POST", "DELETE":
        for name in "session", "metadataJournalTable", "invented":
            assert send_signed(method, f"{url}?{name}=", b"").error == (501, "NotImplemented"), (method, name)
        for name in "annotation", "encryption", "restore", "torrent":
            assert send_signed(method, f"{url}/k?{name}=", b"").error == (501, "NotImplemented"), (method, name)
    for target in "?versioning=", "?object-lock=", "/k?retention=", "/k?legal-hold=":
        assert send_signed("DELETE", url + target, b"").error == (501, "NotImplemented"), target
        assert send_signed("PUT", url + target, b"").error == (400, "MalformedXML"), target
    for method in "PUT", "DELETE":
        for query in (
            "invented=1",
            "partNumber=1",
            "lifecycle=",
            "uploads=",
            "attributes=",
            "acl=&tagging=",
            "tagging=&uploadId=1",
        ):
            assert send_signed(method, f"{url}/k?{query}", b"").error == (501, "NotImplemented"), (method, query)
        assert send_signed(method, f"{url}/k?uploadId=", b"").status in (400, 404)
    for name in "acl", "policy", "encryption", "website":
        assert send_signed("POST", f"{url}?{name}=", b"").error == (501, "NotImplemented"), name
    assert send_signed("DELETE", f"{url}?acl=", b"").error == (501, "NotImplemented")
    assert send_signed("POST", url, b"no form").error == (412, "PreconditionFailed")
    assert send_signed("PATCH", f"{url}/k", b"").error == (405, "MethodNotAllowed")
    assert send_signed("GET", f"{url}/k?v=2").body == b"old"


def test_a_header_that_asks_for_a_missing_feature_is_refused(url):
    for name, value in {
        "website-redirect-location": "/other",
        "object-lock-event-hold": "ON",
        "server-side-encryption": "aws:kms",
        "storage-class": "GLACIER",
        "checksum-blake3": "AAAAAAAAAAA=",
    }.items():
        assert send_signed("PUT", f"{url}/k", b"new", {f"x-amz-{name}": value}).error == (501, "NotImplemented"), name


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ('<!DOCTYPE d [<!ENTITY e "k">]>' + REMOVAL.replace(">k<", ">&e;<"), "MalformedXML"),
        (REMOVAL[:-1], "MalformedXML"),
        (REMOVAL.replace("Delete", "Other"), "MalformedXML"),
        (REMOVAL.replace("</Key>", "<b/>2</Key>"), "MalformedXML"),
        (REMOVAL.replace("</Key>", "</Key><OnlyIf>1</OnlyIf>"), "MalformedXML"),
        ('<?xml version="1.0" encoding="none"?>' + REMOVAL, "MalformedXML"),
        (f"<Delete>{'<Object><Key>k</Key></Object>' * 1001}</Delete>", "MalformedXML"),
        (REMOVAL + " " * 4 * MIB, "MaxMessageLengthExceeded"),
    ],
    ids=["entity", "cut short", "other root", "nested", "unknown field", "encoding", "too many", "too long"],
)
def test_bad_xml_is_refused(url, body, code):
    assert send_signed("POST", f"{url}?delete=", body.encode()).error == (400, code)
    assert send_signed("POST", f"{url}?delete=", iter([body.encode()])).error == (400, code)


def test_bad_names_and_numbers_are_refused(url):
    for method, target, code in [
        ("PUT", f"/{'k' * 1025}", "KeyTooLongError"),
        ("PUT", "/%FF", "InvalidURI"),
        ("GET", "?prefix=%FF", "InvalidArgument"),
        ("GET", "?max-keys=-1", "InvalidArgument"),
        ("GET", "?continuation-token=%21&list-type=2", "InvalidArgument"),
        ("GET", "/k?partNumber=0", "InvalidArgument"),
        ("GET", "/k?partNumber=2", "InvalidPart"),
    ]:
        assert send_signed(method, url + target, b"").error == (400, code), target
