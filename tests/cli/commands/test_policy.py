import io
import json
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.s3.clients import connect, refused
from tests.s3.conftest import no_aws_account, s3  # noqa: F401


def reading(bucket, prefix="é"):
    resource = f"arn:aws:s3:::{bucket}/{prefix}*"
    return {"Sid": "Mine", "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": resource}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_policy_is_set_from_a_file_printed_and_removed(zigzag, bucket, encoding):
    policy = {"Statement": [reading(bucket)]}
    Path("policy.json").write_text(json.dumps(policy, indent=2, ensure_ascii=False), encoding, newline="\r\n")
    assert zigzag("policy", "set", bucket, "policy.json").status == 0
    assert json.loads(zigzag("policy", "get", bucket).out) == policy
    assert zigzag("policy", "rm", bucket).status == 0
    assert "has no policy" in zigzag("policy", "get", bucket).err


def test_a_bad_policy_on_standard_input_leaves_the_old_one(zigzag, client, bucket, monkeypatch):
    client.set_policy(bucket, policy := {"Statement": reading(bucket)})
    for raw, cause in (b"", "isn't valid JSON"), (b'{"Id": "\xe9"}', "UTF-8"), (b'{"Id": "a", "Id": "b"}', "twice"):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
        result = zigzag("policy", "set", bucket, "-")
        assert (result.status, cause in result.err) == (1, True)
    assert client.policy(bucket) == policy


def test_share_adds_one_statement_that_opens_only_the_prefix(zigzag, shared_cluster, client, bucket):
    client.set_policy(bucket, {"Statement": reading(bucket, "old/")})
    for prefix in "new/", "new/", "old/":
        assert zigzag("policy", "share", f"{bucket}/{prefix}").status == 0
    for prefix in "a*", "a?", "${a}":
        assert "pattern" in zigzag("policy", "share", f"{bucket}/{prefix}").err
    assert len(client.policy(bucket)["Statement"]) == 2
    for key, status in ("new/a", 200), ("old/a", 200), ("newer", 401):
        client.put(bucket, key, b"data")
        assert shared_cluster.http.get(f"/v1/buckets/{bucket}/objects/{key}", auth=None).status_code == status
    assert shared_cluster.http.get(f"/v1/buckets/{bucket}/objects?prefix=new/", auth=None).status_code == 401
    assert f"{bucket}  (open)" in zigzag("ls").out


def test_public_off_says_what_still_leaves_the_bucket_open(zigzag, s3, bucket):  # noqa: F811
    assert zigzag("public", bucket, "off").err == ""
    s3.put_bucket_acl(Bucket=bucket, ACL="authenticated-read")
    assert "through its ACL" in zigzag("public", bucket, "off").err
    zigzag("policy", "share", bucket)
    result = zigzag("public", bucket, "off")
    assert (result.status, "through its policy" in result.err) == (0, True)


@pytest.mark.parametrize("prefix", ["", "media/"])
def test_let_publish_lets_a_key_publish_what_it_can_reach(zigzag, shared_cluster, client, bucket, prefix):
    key = client.create_key("write", buckets=[bucket], prefix=prefix)
    client.put(bucket, "other", b"data")
    with closing(connect(shared_cluster.endpoint, key.access_key, key.secret_key)) as app:
        with refused("AccessDenied"):
            app.put_object(Bucket=bucket, Key="media/a", Body=b"data", ACL="public-read")
        for _ in range(2):
            assert zigzag("policy", "let-publish", bucket, key.access_key).status == 0
        app.put_object(Bucket=bucket, Key="media/a", Body=b"data", ACL="public-read")
        if prefix:
            with refused("AccessDenied"):
                app.put_object_acl(Bucket=bucket, Key="other", ACL="public-read")
    assert shared_cluster.http.get(f"/{bucket}/media/a", auth=None).content == b"data"
    assert "no access key" in zigzag("policy", "let-publish", bucket, "*").err
    for unfit in client.create_key("read"), client.create_key("write", buckets=["other"]):
        assert "may not write" in zigzag("policy", "let-publish", bucket, unfit.access_key).err
    assert len(client.policy(bucket)["Statement"]) == 1
