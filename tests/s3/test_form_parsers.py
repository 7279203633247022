"""The parsers behind POST Object, with no server."""

import asyncio
import json
import time
import tracemalloc
from base64 import b64encode, encodebytes
from contextlib import closing, contextmanager, suppress
from itertools import pairwise

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.properties import seeded
from tests.s3.clients import connect
from zigzag_common.errors import IncompleteBodyError, ServiceError
from zigzag_coordinator.frontends.s3.auth.form_policy import (
    ANY_SIZE,
    MAX_CONDITIONS,
    MAX_POLICY_BYTES,
    FormClaim,
    FormPolicy,
)
from zigzag_coordinator.frontends.s3.bodies.form import (
    MAX_BEFORE_FILE_BYTES,
    MAX_BESIDE_FILE_BYTES,
    MAX_FIELDS,
    MAX_PART_HEADER_BYTES,
    MAX_PART_HEADERS,
    open_form,
    within,
)
from zigzag_coordinator.frontends.s3.errors import status_and_code

TYPE = "multipart/form-data; boundary=edge"
END = b"--edge--\r\n"
TOO_LONG, MALFORMED = "MaxPostPreDataLengthExceeded", "MalformedPOSTRequest"
EXPIRATION, EXPIRES_AT = "2030-01-01T00:00:00Z", 1893456000
PIECE_SIZES = 7, 1000, 1 << 20


@contextmanager
def refused(code, status=400, saying=None):
    with pytest.raises(ServiceError, match=saying) as caught:
        yield
    assert status_and_code(caught.value) == (status, code)


@contextmanager
def perhaps_refused():
    """Any refusal must be the client's fault, and fit to go into a reply."""
    try:
        yield
    except ServiceError as error:
        failure = error
    else:
        return
    assert 400 <= failure.status < 500
    assert str(failure).isprintable()


def part(name, value=b"", more=b""):
    return b'--edge\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n%s\r\n' % (name.encode(), more, value)


def cut(body, size):
    return [body[at : at + size] for at in range(0, len(body), size)]


async def stream(pieces):
    for piece in pieces:
        yield piece


async def join(pieces):
    return b"".join([piece async for piece in pieces])


def parse(*pieces, content_type=TYPE):
    async def run():
        form = await open_form(content_type, stream(pieces))
        return form, await join(form.pieces)

    return asyncio.run(run())


SAMPLE = part("key", b"a") + part("file", b"one\r\n--edg\r\ntwo", b'; filename="f"') + part("submit", b"Go") + END
NEAR_BOUNDARIES = st.lists(st.sampled_from([b"\r", b"\n", b"-", b"\r\n--edg", b"x--edge--"]) | st.binary(max_size=9))
FIELDS = st.dictionaries(st.text("abkx-_é ;=", min_size=1, max_size=8), st.text(max_size=20), max_size=5)


@seeded
@given(FIELDS, NEAR_BOUNDARIES.map(b"".join), st.lists(st.integers(0, 600)), st.booleans())
def test_a_form_cut_anywhere_round_trips(fields, data, cuts, field_after):
    body = b"".join(part(name.upper(), value.encode()) for name, value in fields.items())
    body += part("File", data) + part("key", b"\xff") * field_after + END
    edges = [0, *sorted(cuts), None]
    for pieces in [body[start:stop] for start, stop in pairwise(edges)], cut(body, 1):
        form, found = parse(*pieces)
        assert (form.fields, found, form.filename) == (fields, data, "")


def test_a_real_clients_form_with_a_filename_on_every_field():
    files = {"key": ("key", b"k"), "file": ('é "1".txt', b"data", "text/plain; charset=UTF-8")}
    request = httpx.Request("POST", "http://127.0.0.1/bucket", files=files)
    form, data = parse(request.read(), content_type=request.headers["content-type"])
    assert (form.fields, data) == ({"key": "k"}, b"data")
    assert form.filename == 'é "1".txt'


@pytest.mark.parametrize("sent", [b"f.txt", b"/a/b/f.txt", b"C:\\a b\\f.txt", b"../a\\f.txt", b"a\\b/f.txt"])
def test_a_filename_loses_its_directory(sent):
    assert parse(part("file", more=b'; filename="%s"' % sent) + END)[0].filename == "f.txt"


def test_a_preamble_an_epilogue_and_a_quoted_boundary_are_allowed():
    body, content_type = b"hello\r\n" + SAMPLE + b"bye", 'Multipart/Form-Data; charset=utf-8; Boundary="edge"'
    for size in 1, *PIECE_SIZES:
        assert parse(*cut(body, size), content_type=content_type)[0].fields == {"key": "a"}


def test_every_truncation_is_refused():
    for size in range(len(SAMPLE) - len(b"\r\n")):
        with refused(MALFORMED):
            parse(SAMPLE[:size])


def test_the_file_ends_only_once_the_body_has():
    def broken():
        yield SAMPLE
        raise IncompleteBodyError

    async def run():
        await join((await open_form(TYPE, stream(broken()))).pieces)

    with refused("IncompleteBody"):
        asyncio.run(run())


@seeded
@given(st.binary(max_size=4) | NEAR_BOUNDARIES.map(b"".join), st.integers(0, 3), st.integers(1, 300))
def test_a_mutated_form_is_refused_or_gives_bytes_that_were_sent(inserted, removed, size):
    async def run():
        for at in range(len(SAMPLE)):
            body = SAMPLE[:at] + inserted + SAMPLE[at + removed :]
            with perhaps_refused():
                form = await open_form(TYPE, stream(cut(body, size)))
                for value in await join(form.pieces), *map(str.encode, form.fields.values()):
                    assert b"\r\n\r\n%s\r\n--edge" % value in body

    asyncio.run(run())


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (END, "InvalidArgument"),
        (part("key") + END, "InvalidArgument"),
        (part("key") + part("KEY") + part("file") + END, "InvalidArgument"),
        (part("key", b"\xff") + part("file") + END, "InvalidArgument"),
        (part("file") + part("FILE") + END, "InvalidArgument"),
        (part("") + part("file") + END, MALFORMED),
        (part("file", more=b'; filename="\xff"') + END, MALFORMED),
        (part("file", b"a\r\n--edgeb") + END, MALFORMED),
        (part("file") + b"--edge\r\nno colon\r\n\r\n\r\n" + END, MALFORMED),
        (SAMPLE.replace(b"\r\n", b"\n"), MALFORMED),
        (SAMPLE.replace(b"form-data", b"inline"), MALFORMED),
    ],
)
def test_bad_forms(body, code):
    for size in 1, *PIECE_SIZES:
        with refused(code):
            parse(*cut(body, size))


def test_bad_content_types():
    for content_type in "", "application/x-www-form-urlencoded", "multipart/mixed; boundary=edge":
        with refused("PreconditionFailed", 412):
            parse(SAMPLE, content_type=content_type)
    for option in "", "; boundary=", '; boundary=""', '; boundary="é"', "; boundary=other":
        with refused(MALFORMED):
            parse(SAMPLE, content_type="multipart/form-data" + option)
    parse(SAMPLE.replace(b"edge", b"e" * 70), content_type=TYPE.replace("edge", "e" * 70))
    with refused(MALFORMED):
        parse(SAMPLE.replace(b"edge", b"e" * 71), content_type=TYPE.replace("edge", "e" * 71))


def fields_of(count):
    return b"".join(part(f"f{number}") for number in range(count))


def before_file(size):
    return part("a", b"x" * (size - len(part("a") + part("file")) + len(b"\r\n"))) + part("file", b"data") + END


def beside_file(size):
    return part("file", b"\r\n--edg" * 50_000) + part("a", b"x" * (size - len(part("file") + part("a") + END))) + END


@pytest.mark.parametrize("size", PIECE_SIZES)
@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (before_file, MAX_BEFORE_FILE_BYTES),
        (beside_file, MAX_BESIDE_FILE_BYTES),
        (lambda count: fields_of(count) + part("file") + END, MAX_FIELDS),
        (lambda count: part("file") + fields_of(count) + END, MAX_FIELDS),
        (lambda count: part("file", more=b"\r\nA: b" * (count - 1)) + END, MAX_PART_HEADERS),
        (lambda size: part("file", more=b"\r\n" + b"A: ".ljust(size, b"b")) + END, MAX_PART_HEADER_BYTES),
    ],
)
def test_a_forms_limits_at_their_edges(make, limit, size):
    parse(*cut(make(limit), size))
    with refused(TOO_LONG):
        parse(*cut(make(limit + 1), size))


@pytest.mark.parametrize("start", [b"", b"--edge\r\n", part("a"), part("file") + part("a"), SAMPLE])
def test_a_body_without_end_is_refused_early(start):
    def endless():
        yield start
        yield from [b"x" * 1024] * (MAX_BESIDE_FILE_BYTES // 1024 + 1)
        pytest.fail("It read on past the limit.")

    async def run():
        await join((await open_form(TYPE, stream(endless()))).pieces)

    with refused(TOO_LONG):
        asyncio.run(run())


def test_a_large_piece_takes_little_memory_and_lets_other_tasks_run():
    body, turns = part("file", b"\r" * (32 << 20)) + END, 0

    async def count_turns():
        nonlocal turns
        while True:
            turns += 1
            await asyncio.sleep(0)

    async def run():
        other = asyncio.create_task(count_turns())
        size = sum([len(piece) async for piece in (await open_form(TYPE, stream([body]))).pieces])
        other.cancel()
        with suppress(asyncio.CancelledError):
            await other
        return size

    tracemalloc.start()
    try:
        assert asyncio.run(run()) == 32 << 20
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()
    assert turns >= 32


def test_sizes_at_their_edges():
    def run(pieces, sizes):
        return asyncio.run(join(within(stream(pieces), sizes)))

    assert run([], range(1)) == b""
    assert run([b"a", b"b"], range(2, 4)) == b"ab"
    assert run([b"a", b"bc"], range(2, 4)) == b"abc"
    with refused("EntityTooSmall"):
        run([b"a"], range(2, 4))
    pieces = iter([b"ab", b"cd", b"unread"])
    with refused("EntityTooLarge"):
        run(pieces, range(2, 4))
    assert list(pieces) == [b"unread"]


def presign(version, key="k", **arguments):
    with closing(connect("http://127.0.0.1:1", "KEY", "secret", signature_version=version)) as client:
        fields = client.generate_presigned_post("b", key, **arguments)["fields"]  # It makes no request.
    return {name.lower(): value for name, value in fields.items()}


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_boto3s_policies_verify(version):
    conditions = [{"acl": "private"}, ["content-length-range", 1, 10]]
    fields = presign(version, "up/${filename}", Fields={"acl": "private"}, Conditions=conditions)
    claim, policy, now = FormClaim.from_fields(fields), FormPolicy.parse(fields["policy"]), time.time()
    assert (claim.access_key, policy.sizes) == ("KEY", range(1, 11))
    claim.verify("secret", now)
    policy.check(fields | {"key": "up/cat.jpg"}, "b", now)
    with refused("AccessDenied", 403):
        policy.check(fields | {"key": "cat.jpg"}, "b", now)
    with refused("SignatureDoesNotMatch", 403):
        claim.verify("another", now)
    for name in fields.keys() & {"policy", "signature", "x-amz-signature"}:
        with refused("SignatureDoesNotMatch", 403):
            FormClaim.from_fields(fields | {name: fields[name] + "é"}).verify("secret", now)
    for name in fields.keys() - {"key", "acl"}:
        with refused("InvalidArgument", saying=name):
            FormClaim.from_fields({other: value for other, value in fields.items() if other != name})


def test_anonymous_and_bad_claims():
    assert FormClaim.from_fields({"key": "k"}) is None
    fields = presign("s3v4")
    for change in (
        {"signature": "s"},
        {"x-amz-algorithm": "AWS4-ECDSA-P256-SHA256"},
        {"x-amz-credential": "KEY"},
        {"x-amz-credential": "\0" + fields["x-amz-credential"]},
        {"x-amz-date": "20301301T000000Z"},
        {"x-amz-date": "20000101T000000Z"},
    ):
        with refused("InvalidArgument"):
            FormClaim.from_fields(fields | change)
    with refused("InvalidArgument"):
        FormClaim.from_fields({"policy": fields["policy"]})
    with refused("AccessDenied", 403, "not valid yet"):
        FormClaim.from_fields(fields).verify("secret", time.time() - 86400)


def encode(text):
    return b64encode(text.encode()).decode()


def document(*conditions, expiration=EXPIRATION):
    return json.dumps({"expiration": expiration, "conditions": conditions})


def policy_of(*conditions):
    return FormPolicy.parse(encode(document({"bucket": "b"}, *conditions)))


@pytest.mark.parametrize(
    ("condition", "name", "good", "bad"),
    [
        ({"AcL": "private"}, "acl", ["private"], ["Private", "private ", "", None]),
        (["EQ", "$KeY", "a"], "key", ["a"], ["ab", None]),
        (["eq", "$x-amz-meta-a", ""], "x-amz-meta-a", ["", None], ["a"]),
        (["StArTs-WiTh", "$key", "a/"], "key", ["a/", "a/b,c"], ["a", "b/a/", None]),
        (["starts-with", "$key", ""], "key", ["", "a", None], []),
        (
            ["starts-with", "$Content-Type", "image/"],
            "content-type",
            ["image/png", "image/png,image/gif", "image/png, image/gif"],
            ["image/png,text/html", "text/html,image/png", "image/png,"],
        ),
        ({"x-amz-checksum-crc32": "a"}, "x-amz-checksum-crc32", ["a"], ["b", None]),
    ],
)
def test_each_kind_of_condition(condition, name, good, bad):
    policy = policy_of(condition)
    for value in good:
        policy.check({} if value is None else {name: value}, "b", 0)
    for value in bad:
        with refused("AccessDenied", 403, "Condition failed"):
            policy.check({} if value is None else {name: value}, "b", 0)


def test_all_conditions_on_a_field_must_hold():
    with refused("AccessDenied", 403):
        policy_of({"key": "a"}, ["starts-with", "$key", ""]).check({"key": "b"}, "b", 0)


def test_every_field_needs_a_condition_but_the_exempt():
    exempt = "policy", "signature", "awsaccesskeyid", "x-amz-signature", "x-ignore-a", "x-amz-checksum-sha256"
    policy_of().check(dict.fromkeys(exempt, "a"), "b", 0)
    for name in "key", "acl", "x-amz-date", "x-amz-meta-a", "x-amz-checksum-algorithm", "x-amz-checksum-type":
        with refused("AccessDenied", 403, f"Extra input fields: '{name}'"):
            policy_of().check({name: ""}, "b", 0)


def test_the_bucket_is_the_requests_and_needs_a_condition():
    policy_of().check({"bucket": "b"}, "b", 0)
    for fields, bucket in ({}, "other"), ({"bucket": "b"}, "other"), ({"bucket": "other"}, "b"):
        with refused("AccessDenied", 403):
            policy_of().check(fields, bucket, 0)
    with refused("AccessDenied", 403, "bucket"):
        FormPolicy.parse(encode(document())).check({}, "b", 0)


def test_expiry_at_its_edge():
    policy_of().check({}, "b", EXPIRES_AT)
    with refused("AccessDenied", 403, "Policy expired"):
        policy_of().check({}, "b", EXPIRES_AT + 0.001)
    assert FormPolicy.parse(encode(document(expiration="2030-01-01T00:00:00.500Z"))).expires_at == EXPIRES_AT + 0.5


def test_size_ranges_intersect():
    assert policy_of().sizes == policy_of(["content-length-range", 0, 2**64]).sizes == ANY_SIZE
    assert policy_of(["content-length-range", 0, 0]).sizes == range(1)
    assert policy_of(["content-length-range", 2, 9], ["Content-Length-Range", "0", "5"]).sizes == range(2, 6)


def test_amazons_dialect_of_json_and_base64_in_lines():
    text = document({"bucket": "b"}, {"key": "HERE"}).replace("}]", "},\n]").replace("HERE", r"\$\v\\$\",]")
    FormPolicy.parse(encodebytes(text.encode()).decode()).check({"key": '$\v\\$",]'}, "b", 0)


BAD_CONDITIONS = [
    *({}, [], "key", None, {"a": "1", "b": "2"}, {"a": 1}, {"": "a"}, {"a": "\ud800"}, {"\ud800": "a"}),
    *(["eq", "$a"], ["eq", "a", "b"], ["eq", "$a", "b", "c"], ["eq", "$a", ["b"]], ["in", "$a", "b"]),
    *(["content-length-range", 0], ["content-length-range", -1, 0], ["content-length-range", 2, 1]),
    *(["content-length-range", 0, most] for most in (True, 1.5, "1e3", "٣", 10**20, float("nan"), float("inf"))),
]
BAD_DOCUMENTS = [
    *map(document, BAD_CONDITIONS),
    *(document(expiration=bad) for bad in (1, "2030-01-01 00:00:00+00:00", "2030-02-30T00:00:00Z", EXPIRATION[:-1])),
    *(document().replace(name, name.upper()) for name in ("expiration", "conditions")),
    *(document().replace("[]", bad) for bad in ("{}", '[], "more": 1', '[], "conditions": []', '[{"a":"","a":""}]')),
    *("", "[]", "{}", "[" * 20_000, '{"a":' * 4000, "9" * 20_000, '"' + '\\"' * 10_000),
    document(["content-length-range", 0, 1], ["content-length-range", 2, 3]),
]


@pytest.mark.parametrize("text", BAD_DOCUMENTS, ids=range(len(BAD_DOCUMENTS)))
def test_bad_policies(text):
    with refused("InvalidPolicyDocument"):
        FormPolicy.parse(encode(text))


@pytest.mark.parametrize("encoded", ["!", "é", "e30", "/w=="])
def test_a_policy_must_be_the_base64_of_text(encoded):
    with refused("InvalidPolicyDocument", saying="base64"):
        FormPolicy.parse(encoded)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda size: encode(document()).ljust(size), MAX_POLICY_BYTES),
        (lambda count: encode(document(*[{"a": "b"}] * count)), MAX_CONDITIONS),
    ],
)
def test_a_policys_limits_at_their_edges(make, limit):
    FormPolicy.parse(make(limit))
    with refused("InvalidPolicyDocument"):
        FormPolicy.parse(make(limit + 1))


WORDS = st.sampled_from(["eq", "starts-with", "content-length-range", "$key", "bucket", "\ud800"]) | st.text(max_size=5)
SCALARS = WORDS | st.none() | st.booleans() | st.integers() | st.floats()
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=2))


@seeded
@given(JSON, st.tuples(WORDS, SCALARS, SCALARS), st.dictionaries(st.text(max_size=5), st.text(max_size=5)))
def test_any_json_is_a_policy_or_is_refused(value, triple, fields):
    for text in json.dumps(value), document(value), document(triple), document(expiration=value):
        with perhaps_refused():
            FormPolicy.parse(encode(text)).check(fields, "b", 0)


@seeded
@given(st.text(max_size=3) | st.text('\\",]}$v', max_size=3), st.integers(0, 2))
def test_a_mutated_policy_is_a_policy_or_is_refused(inserted, removed):
    text = document({"bucket": "b"}, ["content-length-range", 0, 9])
    for at in range(len(text)):
        with perhaps_refused():
            FormPolicy.parse(encode(text[:at] + inserted + text[at + removed :])).check({}, "b", 0)
