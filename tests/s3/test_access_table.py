"""Who may do what, over every operation of both APIs.

A request counts as allowed unless it gets 401 or 403. Most are made so that they then change nothing.
"""

import base64
import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest

from tests.harness import ACCESS_KEY, SECRET_KEY, wait_for
from tests.s3.clients import Signer, Upload, connect, send
from tests.s3.policies import set_policy
from zigzag_coordinator.frontends.s3 import routes

RANKS = ["anyone", "read", "write", "admin"]

# Each line: the request; who may make it, where `anyone` is for a public bucket; and its names in a policy. After `!`,
# a policy can deny it but not allow it. B is the bucket, K a key under `in/`, U an upload of that, and V its version.
TABLE = """
GET /                                   read
GET /B?prefix=in/                       anyone  ListBucket
GET /B?list-type=2&prefix=in/           anyone  ListBucket
GET /B?versions=&prefix=in/             anyone  ListBucketVersions
GET /B?uploads=&prefix=in/              read    ListBucketMultipartUploads
GET /B?location=                        anyone  GetBucketLocation
HEAD /B                                 anyone  ListBucket
PUT /B                                  write   !CreateBucket
DELETE /B                               write   DeleteBucket
POST /B                                 write   PutObject
POST /B?delete=                         write   DeleteObject
GET /B?acl=                             read    GetBucketAcl
PUT /B?acl= acl:private                 write   PutBucketAcl
PUT /B?acl= acl:public-read             admin   PutBucketAcl
GET /B?policy=                          read    GetBucketPolicy
PUT /B?policy=                          admin   PutBucketPolicy
DELETE /B?policy=                       admin   DeleteBucketPolicy
GET /B?policyStatus=                    read    GetBucketPolicyStatus
GET /B/K                                anyone  GetObject
HEAD /B/K                               anyone  GetObject
GET /B/K?versionId=V                    anyone  GetObjectVersion
GET /B/K?attributes=                    anyone  GetObject
PUT /B/K                                write   PutObject
PUT /B/K acl:private                    write   PutObject
PUT /B/K acl:public-read                admin   PutObject PutObjectAcl
PUT /B/K tagging:a=b                    write   PutObject PutObjectTagging
PUT /B/K object-lock-legal-hold:ON      write   PutObject PutObjectLegalHold
PUT /B/K write-offset-bytes:9           write   PutObject GetObject
PUT /B/K2 copy-source:B/K               write   PutObject GetObject
DELETE /B/K2                            write   DeleteObject
DELETE /B/K2?versionId=V                write   DeleteObjectVersion
GET /B/K?tagging=                       read    GetObjectTagging
PUT /B/K?tagging=                       write   PutObjectTagging
DELETE /B/K?tagging=                    write   DeleteObjectTagging
GET /B/K?tagging=&versionId=V           read    GetObjectVersionTagging
PUT /B/K?tagging=&versionId=V           write   PutObjectVersionTagging
DELETE /B/K?tagging=&versionId=V        write   DeleteObjectVersionTagging
GET /B/K?acl=                           read    GetObjectAcl
GET /B/K?acl=&versionId=V               read    GetObjectVersionAcl
PUT /B/K?acl= acl:private               write   PutObjectAcl
PUT /B/K?acl= acl:public-read           admin   PutObjectAcl
PUT /B/K?acl=&versionId=V acl:private   write   PutObjectVersionAcl
GET /B/K?retention=                     read    GetObjectRetention
PUT /B/K?retention=                     write   PutObjectRetention
GET /B/K?legal-hold=                    read    GetObjectLegalHold
PUT /B/K?legal-hold=                    write   PutObjectLegalHold
POST /B/K?uploads=                      write   PutObject
POST /B/K?uploads= acl:public-read      admin   PutObject PutObjectAcl
PUT /B/K?uploadId=U&partNumber=1        write   PutObject
PUT /B/K?uploadId=U&partNumber=1 copy-source:B/K write PutObject GetObject
POST /B/K?uploadId=U                    write   PutObject
GET /B/K?uploadId=U                     read    ListMultipartUploadParts
DELETE /B/K?uploadId=none               write   AbortMultipartUpload
GET /v1/buckets/B                       read    !GetBucketLocation
PUT /v1/buckets/B                       write   !CreateBucket
PATCH /v1/buckets/B                     admin
DELETE /v1/buckets/B                    write   DeleteBucket
GET /v1/buckets/B/objects?prefix=in/    anyone  ListBucket
GET /v1/buckets/B/versions?prefix=in/   anyone  ListBucketVersions
PUT /v1/buckets/B/versioning            write   PutBucketVersioning
POST /v1/buckets/B/restore              write   !ListBucketVersions
PUT /v1/buckets/B/object-lock           write   PutBucketObjectLockConfiguration
GET /v1/buckets/B/lifecycle             read    GetLifecycleConfiguration
PUT /v1/buckets/B/lifecycle             write   PutLifecycleConfiguration
GET /v1/buckets/B/policy                read    GetBucketPolicy
PUT /v1/buckets/B/policy                admin   PutBucketPolicy
DELETE /v1/buckets/B/policy             admin   DeleteBucketPolicy
PUT /v1/buckets/B/encryption            write   PutEncryptionConfiguration
GET /v1/buckets/B/quota                 read    !GetBucketLocation
PUT /v1/buckets/B/quota                 admin
GET /v1/buckets/B/objects/K             anyone  GetObject
HEAD /v1/buckets/B/objects/K            anyone  GetObject
PUT /v1/buckets/B/objects/K             write   PutObject
PATCH /v1/buckets/B/objects/K?offset=0  write   PutObject GetObject
DELETE /v1/buckets/B/objects/K2         write   DeleteObject
GET /v1/buckets/B/versions/K?version_id=V     anyone GetObjectVersion
HEAD /v1/buckets/B/versions/K?version_id=V    anyone GetObjectVersion
DELETE /v1/buckets/B/versions/K2?version_id=V write  DeleteObjectVersion
POST /v1/buckets/B/undelete/K           write   DeleteObjectVersion
PATCH /v1/buckets/B/locks/K             write   PutObjectRetention
GET /v1/buckets/B/layout/K              read    !GetObject
POST /v1/buckets/B/links/K              read    !GetObject
GET /v1/buckets                         read
GET /v1/metrics                         read
GET /v1/repair-plan                     read
POST /v1/session                        read
DELETE /v1/session                      read
"""
# By sub-resource: the name after Get and Put, and the methods.
SETTINGS = {
    "cors": ("BucketCORS", "GET PUT DELETE"),
    "tagging": ("BucketTagging", "GET PUT DELETE"),
    "versioning": ("BucketVersioning", "GET PUT"),
    "object-lock": ("BucketObjectLockConfiguration", "GET PUT"),
    "lifecycle": ("LifecycleConfiguration", "GET PUT DELETE"),
    "encryption": ("EncryptionConfiguration", "GET PUT DELETE"),
    "publicAccessBlock": ("BucketPublicAccessBlock", "GET PUT DELETE"),
    "ownershipControls": ("BucketOwnershipControls", "GET PUT DELETE"),
    **{
        name: (action, "GET PUT DELETE")
        for name, action in {
            **{each: f"Bucket{each.title()}" for each in ("abac", "logging", "notification", "website")},
            **{each: f"{each.title()}Configuration" for each in ("accelerate", "analytics", "inventory", "metrics")},
            **dict.fromkeys(("metadataConfiguration", "metadataTable"), "BucketMetadataTableConfiguration"),
            "default-storage-class": "BucketDefaultStorageClass",
            "intelligent-tiering": "IntelligentTieringConfiguration",
            "replication": "ReplicationConfiguration",
            "requestPayment": "BucketRequestPayment",
        }.items()
    },
}
BODIES = {
    "POST /B?delete=": "<Delete><Object><Key>in/k2</Key></Object></Delete>",
    "PUT /B/K?tagging=": "<Tagging><TagSet/></Tagging>",
    "PUT /B/K?tagging=&versionId=V": "<Tagging><TagSet/></Tagging>",
    "POST /v1/buckets/B/restore": '{"prefix": "in/", "at": "2020-01-01T00:00:00Z"}',
    "PATCH /v1/buckets/B/locks/K": '{"retention": null}',
}
OPEN = {"/v1/health"}
FOR_ADMINS = "/v1/cluster", "/v1/keys", "/v1/master-key"


class Operation(NamedTuple):
    method: str
    target: str
    header: str
    least: str
    names: list[str]
    takes_a_grant: bool

    @property
    def is_of_bucket(self):
        return "/B" in self.target

    @property
    def is_within_prefix(self):
        return "K" in self.target or "in/" in self.target + BODIES.get(self.request, "") or self.request == "POST /B"

    @property
    def request(self):
        return f"{self.method} {self.target}"


def parse(line):
    method, target, *rest = line.split()
    header = rest.pop(0) if ":" in rest[0] else ""
    return Operation(method, target, header, rest[0], [f"s3:{name.lstrip('!')}" for name in rest[1:]], "!" in line)


OPERATIONS = [*map(parse, TABLE.strip().splitlines())] + [
    parse(f"{method} /B?{resource}= " + (f"read Get{name}" if method == "GET" else f"write Put{name}"))
    for resource, (name, methods) in SETTINGS.items()
    for method in methods.split()
]


class Scene:
    def __init__(self, cluster, s3, bucket):
        self.cluster, self.s3, self.bucket = cluster, s3, bucket
        s3.put_object(Bucket=bucket, Key="in/k")
        self.upload = Upload(s3, bucket, "in/k").name["UploadId"]

    def key(self, permission, **limits):
        made = self.cluster.client.create_key(permission, **limits)
        return made.access_key, made.secret_key

    def allows(self, key, operation):
        names = {"B": self.bucket, "K": "in/k", "K2": "in/k2", "U": self.upload, "V": "null"}
        target, header = (re.sub(r"\b(B|K2?|U|V)\b", lambda name: names[name[0]], each) for each in operation[1:3])
        url, body = self.cluster.endpoint + target.replace("=in/", "=in%2F"), BODIES.get(operation.request, "").encode()
        headers = dict([f"x-amz-{header}".split(":")] if header else [])
        if operation.request == "POST /B":
            headers, body = self._form(key)
        elif target.startswith("/v1/"):
            headers = {"content-type": "application/json"}
            headers |= {"authorization": f"Basic {base64.b64encode(':'.join(key).encode()).decode()}"} if key else {}
        elif key:
            headers = Signer(*key).headers(operation.method, url, headers)
        reply = send(operation.method, url, body, headers)
        assert reply.status < 500 or reply.status == 501, (operation, reply.body)
        if operation.request == "POST /B?delete=" and b"<Error>" in reply.body:
            return False
        if reply.status == 200 and "public-read" in header and "uploads" not in target:
            self.s3.put_object(Bucket=self.bucket, Key="in/k")
            self.s3.put_bucket_acl(Bucket=self.bucket, ACL="private")
        return reply.status not in (401, 403)

    def wrong(self, key, expected):
        return [f"{each.request} {each.header}" for each in OPERATIONS if self.allows(key, each) != expected(each)]

    def _form(self, key):
        fields = {"key": "in/k2"}
        if key:
            fields = connect(self.cluster.endpoint, *key).generate_presigned_post(self.bucket, "in/k2")["fields"]
        parts = [
            f'--b\r\ncontent-disposition: form-data; name="{name}"\r\n\r\n{text}\r\n'
            for name, text in (fields | {"file": ""}).items()
        ]
        return {"content-type": "multipart/form-data; boundary=b"}, "".join([*parts, "--b--\r\n"]).encode()


@pytest.fixture
def scene(shared_cluster, s3, bucket):
    return Scene(shared_cluster, s3, bucket)


def reaches(permission):
    return lambda operation: RANKS.index(operation.least) <= RANKS.index(permission)


def test_the_table_has_every_route(shared_cluster):
    listed = set()
    for each in OPERATIONS:
        path, _, query = each.target.partition("?")
        selector = query.partition("=")[0]
        listed.add(
            (
                each.method,
                path.replace("K2", "K"),
                "" if path.startswith("/v1/") or selector in ("prefix", "versionId") else selector,
            )
        )
    tables = {"/": routes._SERVICE, "/B": routes._BUCKET, "/B/K": routes._OBJECT}
    served = {(method, path, selector) for path, table in tables.items() for method, selector in table}
    for path, methods in shared_cluster.http.get("/v1/openapi.json").json()["paths"].items():
        if path not in OPEN and not path.startswith(FOR_ADMINS):
            served |= {(method.upper(), path.format(bucket="B", key="K"), "") for method in methods}
    assert listed == served


def test_the_cluster_is_for_admins_whatever_a_policy_says(scene, s3, shared_cluster, bucket):
    set_policy(s3, bucket, {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*"})
    paths, writer = shared_cluster.http.get("/v1/openapi.json").json()["paths"], scene.key("write")
    for path in [path for path in paths if path.startswith(FOR_ADMINS)]:
        for method in paths[path]:
            operation = Operation(method.upper(), re.sub("[{}]", "", path), "", "admin", [], True)
            assert not scene.allows(writer, operation)
            assert not scene.allows(None, operation)


@pytest.mark.parametrize("permission", RANKS[1:])
def test_a_key_does_what_its_permission_says(scene, permission):
    assert scene.wrong(scene.key(permission), reaches(permission)) == []


@pytest.mark.parametrize("is_public", [False, True])
def test_others_do_nothing_but_read_a_public_bucket(scene, bucket, is_public):
    scene.cluster.client.set_public(bucket, is_public)
    assert scene.wrong(None, lambda each: is_public and each.least == "anyone") == []
    outsider = scene.key("write", buckets=["other"])
    assert scene.wrong(outsider, lambda each: (is_public and each.least == "anyone") or not each.is_of_bucket) == []


@pytest.mark.parametrize("prefix", ["in/", "out/"])
def test_a_key_that_is_held_to_a_prefix_changes_nothing_else(scene, prefix):
    def expected(each):
        if each.is_within_prefix:
            return prefix == "in/" and reaches("write")(each)
        return reaches("read")(each) or each.names == ["s3:CreateBucket"]

    assert scene.wrong(scene.key("write", prefix=prefix), expected) == []


def test_a_key_that_has_expired_does_nothing(scene, bucket):
    key = scene.key("admin", expires=datetime.now(UTC) + timedelta(seconds=1))
    scene.cluster.client.set_public(bucket, True)
    wait_for(lambda: not scene.allows(key, OPERATIONS[0]), "the key to expire")
    assert scene.wrong(key, lambda _: False) == []


@pytest.mark.slow
def test_a_policy_allows_and_denies_each_operation_by_its_names_and_by_no_other(scene, s3, bucket):
    outsider, wrong = scene.key("read", buckets=["other"]), []

    def allows(key, operation, **fields):
        set_policy(s3, bucket, {"Principal": {"AWS": key[0]}, "Resource": "*", **fields})
        return scene.allows(key, operation)

    for each in [each for each in OPERATIONS if each.names]:
        found = [allows(outsider, each, Effect="Allow", Action=each.names) != each.takes_a_grant]
        for name in each.names:
            found.append(not allows(outsider, each, Effect="Allow", NotAction=name))
            mends_policy = name.endswith("BucketPolicy")
            found.append(allows((ACCESS_KEY, SECRET_KEY), each, Effect="Deny", Action=name) == mends_policy)
        if not all(found):
            wrong.append((each.request, each.header, found))
    assert wrong == []
