"""The policy language: what is refused, and what the rest means."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.properties import seeded
from zigzag_coordinator.catalog.namespace.access_keys import Grant, Key
from zigzag_coordinator.catalog.records import Bucket, BucketSettings
from zigzag_coordinator.catalog.sharing import Sharing
from zigzag_coordinator.errors import MalformedPolicyError
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.conditions import Condition, wildcard
from zigzag_coordinator.frontends.access.decision import Question, Verdict, decide, might_allow
from zigzag_coordinator.frontends.access.policy import MAX_POLICY_BYTES, read_policy

GOOD = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::bucket/*"}
CALLERS = [None, *(Key(name, "", Grant(name, frozenset({"bucket"}))) for name in ("read", "write"))]
CALLERS.append(Key("outsider", "", Grant("write", frozenset({"other"}))))

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.sampled_from(["*", "s3:*"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["AWS", "Bool", "IpAddress", "Null", "aws:SourceIp", "x"]), inner, max_size=2)
    ),
    max_leaves=5,
)
STATEMENTS = st.fixed_dictionaries(
    {
        "Effect": st.sampled_from(["Allow", "Deny"]),
        "Principal": st.sampled_from(["*", {"AWS": "outsider"}, {"AWS": ["arn:aws:iam:::user/read", "write"]}]),
        "Action": st.sampled_from(["*", "s3:Get*", "s3:*Version", ["s3:PutObject", "s3:ListBucket"]]),
        "Resource": st.sampled_from(["*", *(f"arn:aws:s3:::bucket{rest}" for rest in ("", "/*", "/a*", "/?"))]),
    }
).filter(lambda each: each["Action"] != "s3:*Version" or not each["Resource"].endswith("bucket"))
QUESTIONS = st.builds(Question, st.sampled_from(actions.EVERY), st.just("bucket"), st.sampled_from(["a", "ab", "b"]))


def text_of(*statements, **fields):
    return json.dumps({"Version": "2012-10-17", "Statement": list(statements), **fields})


def bucket_with(*statements):
    return Bucket("bucket", 0, BucketSettings(sharing=Sharing(text_of(*statements) if statements else "")))


def allowed(caller, question, *statements):
    return decide(caller, question, bucket_with(*statements), None) is Verdict.ALLOWED


@pytest.mark.parametrize(
    "change",
    [
        *({"Effect": effect} for effect in ("allow", None, ["Allow"])),
        *({"Principal": who} for who in ("key", {}, {"AWS": []}, {"Service": "x"}, {"AWS": "arn:aws:iam::1:root"})),
        {"Principal": {"AWS": "arn:aws:iam:::user/*"}},
        {"NotPrincipal": "*"},
        *({"Action": what} for what in ("s3:GetObjects", "s3:RestoreObject", "iam:*", [], 1, ["s3:*", "s3:Nothing"])),
        *({"Resource": where} for where in ("bucket/*", "arn:aws:s3:::other/*", "arn:aws:s3:::bucket2", "", [])),
        {"Resource": "arn:aws:s3:::bucket/${aws:username}/*"},
        {"Sid": 1},
        {"Effect": "Deny", "Resource": "arn:aws:s3:::bucket"},
        {"Effect": "Deny", "Action": "s3:ListBucket"},
        {"Effect": "Deny", "Condition": {"StringLike": {"s3:prefix": "a/*"}}},
        {"Invented": 1},
        *(
            {"Condition": condition}
            for condition in (
                [],
                {"Bool": {}},
                {"ArnLike": {"aws:Referer": "x"}},
                {"NullIfExists": {"aws:Referer": "true"}},
                {"StringEquals": {"aws:PrincipalOrgID": "x"}},
                {"StringEquals": {"s3:ExistingObjectTag/": "x"}},
                {"StringEquals": {"aws:Referer": "${aws:username}"}},
                {"StringEquals": {"aws:Referer": [["x"]]}},
                {"Bool": {"aws:SecureTransport": "yes"}},
                {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}},
                {"NumericLessThan": {"s3:max-keys": "nan"}},
                {"DateLessThan": {"aws:CurrentTime": "tomorrow"}},
            )
        ),
        {"Action": "s3:*", "Condition": {"StringEquals": {"s3:ExistingObjectTag/a": "b"}}},
    ],
    ids=str,
)
def test_one_thing_that_is_not_evaluated_refuses_the_whole_policy(change):
    assert read_policy(text_of(GOOD, GOOD).encode(), "bucket")[1].is_public
    with pytest.raises(MalformedPolicyError):
        read_policy(text_of(GOOD, GOOD | change).encode(), "bucket")


@pytest.mark.parametrize(
    "text",
    [
        *("", "[]", "{}", "[" * 10_000, text_of(), text_of(GOOD, Version="2020"), text_of(GOOD, Id="\ud800")),
        text_of(GOOD).replace('"Effect"', '"Effect": "Deny", "Effect"'),
        text_of(GOOD).ljust(MAX_POLICY_BYTES + 1),
    ],
    ids=range(9),
)
def test_what_is_no_policy_is_refused(text):
    assert read_policy(text_of(GOOD).ljust(MAX_POLICY_BYTES).encode(), "bucket")
    with pytest.raises(MalformedPolicyError):
        read_policy(text.encode(), "bucket")


@seeded
@given(st.dictionaries(st.sampled_from([*GOOD, "Condition", "NotAction", "Sid"]), JSON, max_size=2), st.data())
def test_any_document_is_a_policy_that_can_be_asked_or_is_malformed(change, data):
    raw = text_of(GOOD | change).encode()
    at = data.draw(st.integers(0, len(raw)))
    for sent in raw, raw[:at], raw[:at] + data.draw(st.binary(max_size=2)) + raw[at + 1 :]:
        try:
            text, _ = read_policy(sent, "bucket")
        except MalformedPolicyError as error:
            str(error).encode()  # A reply must be able to hold it.
            continue
        bucket = Bucket("bucket", 0, BucketSettings(sharing=Sharing(text)))
        assert decide(None, Question(actions.GET_OBJECT, "bucket", "a"), bucket, None) in Verdict


@seeded
@given(st.lists(STATEMENTS, max_size=4), STATEMENTS, st.sampled_from(CALLERS), QUESTIONS)
def test_deny_is_the_default_and_wins_in_any_order(statements, added, caller, question):
    before = allowed(caller, question, *statements)
    assert before == allowed(caller, question, *reversed(statements))
    after = allowed(caller, question, *statements, added)
    assert after >= before if added["Effect"] == "Allow" else after <= before
    assert not allowed(caller, question, *statements, GOOD | {"Effect": "Deny", "Action": "*", "Resource": "*"})
    assert not allowed(None, question, *(each for each in statements if each["Principal"] != "*"))
    assert might_allow(caller, question.action, "bucket", bucket_with(*statements)) >= before


def matches(pattern, text):
    """By the definition."""
    if not pattern:
        return not text
    if pattern[0] == "*":
        return any(matches(pattern[1:], text[at:]) for at in range(len(text) + 1))
    return bool(text) and pattern[0] in ("?", text[0]) and matches(pattern[1:], text[1:])


@seeded
@given(st.text("a*?[]!.\\\n", max_size=6), st.data())
def test_only_star_and_question_mark_are_wild(pattern, data):
    filled = "".join(data.draw(st.text("a]\n/", max_size=2)) if each in "*?" else each for each in pattern)
    for text in filled, filled + "\n", filled[1:], filled.upper():
        assert bool(wildcard(pattern).match(text)) == matches(pattern, text)


def test_many_stars_cost_no_backtracking():
    assert not wildcard("*a" * 500 + "b").match("a" * 1024)


@pytest.mark.parametrize(
    ("operator", "wanted", "passing", "failing"),
    [
        ("StringEquals", ["a", "b"], [["a"], ["b"]], [[], ["A"]]),
        ("StringNotEquals", ["a", "b"], [[], ["c"]], [["a"], ["b"]]),
        ("StringEqualsIgnoreCase", ["a"], [["A"]], [[], ["b"]]),
        ("StringNotEqualsIgnoreCase", ["a"], [[], ["b"]], [["A"]]),
        ("StringLike", ["a/*"], [["a/"], ["a/b/c"]], [[], ["b/a/"]]),
        ("StringLikeIfExists", ["a*"], [[], ["ab"]], [["b"]]),
        ("StringNotLike", ["a*"], [[], ["b"]], [["ab"]]),
        ("NumericLessThanEquals", ["10"], [["9"], ["10"]], [[], ["11"], ["x"]]),
        ("NumericNotEquals", ["1"], [[], ["2"]], [["1.0"]]),
        ("DateGreaterThan", ["2030-01-01T01:00:00+01:00"], [["2030-01-01T00:00:01Z"]], [["2030-01-01"], ["5"]]),
        ("Bool", ["False"], [["false"]], [[], ["true"]]),
        ("Null", ["true"], [[]], [["x"]]),
        ("Null", ["false"], [["x"]], [[]]),
        ("IpAddress", ["10.1.2.3/8", "::1"], [["10.0.0.1"], ["::1"]], [[], ["11.0.0.1"], ["::2"]]),
        ("NotIpAddress", ["10.0.0.0/8"], [[], ["::1"]], [["10.0.0.1"]]),
        ("ForAllValues:StringEquals", ["a", "b"], [[], ["a", "b"]], [["a", "c"]]),
        ("ForAnyValue:StringEquals", ["a"], [["a", "c"]], [[], ["c"]]),
        ("ForAnyValue:StringNotEquals", ["a"], [["a", "c"]], [[], ["a"]]),
    ],
)
def test_each_operator(operator, wanted, passing, failing):
    condition = Condition.parse(operator, "AWS:Referer", wanted)
    found = [condition.holds({"aws:referer": values} if values else {}) for values in passing + failing]
    assert found == [True] * len(passing) + [False] * len(failing)


@pytest.mark.parametrize(
    ("change", "is_public"),
    [
        ({"Effect": "Deny"}, False),
        ({"Principal": {"AWS": "key"}}, False),
        ({"Principal": {"AWS": ["key", "*"]}}, True),
        ({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}, False),
        ({"Condition": {"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}}, True),
        ({"Condition": {"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}}, True),
        ({"Condition": {"StringEquals": {"aws:username": "key"}}}, False),
        ({"Condition": {"StringEqualsIfExists": {"aws:username": "key"}}}, True),
        ({"Condition": {"StringEquals": {"aws:Referer": "x"}}}, True),
    ],
    ids=str,
)
def test_what_counts_as_public(change, is_public):
    assert read_policy(text_of(GOOD | change).encode(), "bucket")[1].is_public == is_public
