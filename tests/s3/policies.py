"""Short ways to write bucket policies."""

import json


def statement(bucket, action, within="*", who="*", effect="Allow", **more):
    """`within` is None for the bucket itself."""
    resource = f"arn:aws:s3:::{bucket}" if within is None else f"arn:aws:s3:::{bucket}/{within}"
    return {"Effect": effect, "Principal": {"AWS": who}, "Action": action, "Resource": resource, **more}


def set_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": statements}))
