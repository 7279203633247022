from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from tests.s3.clients import refused

TAGS = [{"Key": "a", "Value": "<1>"}, {"Key": "b", "Value": ""}]
WEEK = {"Status": "Enabled", "Expiration": {"Days": 7}}


def set_rules(s3, bucket, *rules):
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": list(rules)})


def test_rules_come_back_as_they_were_sent_and_the_native_api_sees_them(s3, shared_cluster, bucket):
    rules = [
        {"ID": "dropped", "Prefix": "", **WEEK},
        {"ID": "idle", "Prefix": "", **WEEK, "Expiration": {"ExpiredObjectDeleteMarker": False}},
        {"ID": "older form", "Prefix": "a&b/", **WEEK},
        {"ID": "one tag", "Filter": {"Tag": TAGS[0]}, **WEEK, "Status": "Disabled"},
        {"ID": "all", "Filter": {"And": {"Prefix": "p", "Tags": TAGS, "ObjectSizeGreaterThan": 0}}, **WEEK},
        {
            "ID": "date",
            "Filter": {"ObjectSizeLessThan": 5},
            **WEEK,
            "Expiration": {"Date": datetime(2099, 1, 1, tzinfo=UTC)},
        },
        {
            "ID": "tidy",
            "Filter": {"Prefix": ""},
            "Status": "Enabled",
            "Expiration": {"ExpiredObjectDeleteMarker": True},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 3, "NewerNoncurrentVersions": 2},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
        },
    ]
    set_rules(s3, bucket, *rules)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    shared_cluster.client.set_lifecycle(bucket, shared_cluster.client.lifecycle(bucket)[1:])
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules[1:]
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with refused("NoSuchLifecycleConfiguration", 404):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}, "NotImplemented"),
        ({"NoncurrentVersionTransitions": [{"NoncurrentDays": 1, "StorageClass": "GLACIER"}]}, "NotImplemented"),
        ({"ID": "good"}, "InvalidArgument"),
        ({"Expiration": {"Days": 0}}, "InvalidArgument"),
        ({"Expiration": {}}, "InvalidArgument"),
        ({"Expiration": {"Date": datetime(2030, 1, 1, 12, tzinfo=UTC)}}, "InvalidArgument"),
        ({"Expiration": {"Days": 1, "ExpiredObjectDeleteMarker": True}}, "InvalidArgument"),
        ({"Filter": {"And": {"ObjectSizeGreaterThan": 5, "ObjectSizeLessThan": 5}}}, "InvalidArgument"),
        ({"Filter": {"Tag": TAGS[0]}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}, "InvalidArgument"),
        ({"Prefix": "a", "Filter": {"Prefix": "b"}}, "MalformedXML"),
        ({"Status": "on"}, "MalformedXML"),
    ],
)
def test_a_bad_rule_is_refused_with_all_that_came_with_it(s3, bucket, rule, code):
    with refused(code):
        set_rules(s3, bucket, {"ID": "good", "Prefix": "", **WEEK}, {"ID": "bad", **WEEK, **rule})
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_replies_tell_when_an_object_expires_by_the_rules_of_the_moment(s3, bucket):
    set_rules(s3, bucket, {"ID": 'a "week" é', "Prefix": "logs/", **WEEK})
    told, name = s3.put_object(Bucket=bucket, Key="logs/a")["Expiration"], {"Bucket": bucket, "Key": "logs/a"}
    head = s3.head_object(**name)
    midnight = (head["LastModified"].astimezone(UTC) + timedelta(days=8)).replace(hour=0, minute=0, second=0)
    assert told == f'expiry-date="{format_datetime(midnight, usegmt=True)}", rule-id="a %22week%22 %C3%A9"'
    assert told == head["Expiration"] == s3.get_object(**name)["Expiration"]
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="other")
    set_rules(s3, bucket, {"Filter": {"Tag": TAGS[0]}, **WEEK})
    assert "Expiration" not in s3.head_object(**name)
