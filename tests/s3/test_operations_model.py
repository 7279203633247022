"""Goes through botocore's model of S3, so that nothing that a client can send is left without a decision.

A new botocore fails here until each new operation and member has been either sent or named as absent.
"""

import hashlib
import json
import secrets
import zlib
from base64 import b64encode
from contextlib import closing
from copy import deepcopy
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import botocore.session
import pytest
import xxhash
from awscrt import checksums as crt
from botocore import xform_name
from botocore.exceptions import ClientError

from tests.s3.clients import Upload, connect, read, send_signed

MODEL = botocore.session.get_session().get_service_model("s3")
ALGORITHMS = MODEL.shape_for("ChecksumAlgorithm").enum

# Amazon serves these on other hosts.
ELSEWHERE = {"ListDirectoryBuckets", "WriteGetObjectResponse"}
ABSENT_OPERATIONS = {
    *("CreateSession", "GetObjectTorrent", "GetPart", "RenameObject", "RestoreObject", "SelectObjectContent"),
    *("PutObjectAnnotation", "GetObjectAnnotation", "ListObjectAnnotations", "DeleteObjectAnnotation"),
    *("PutBucketReplication", "PutBucketWebsite", "UpdateObjectEncryption"),
    *(f"PutBucket{name}Configuration" for name in ("Analytics", "IntelligentTiering", "Inventory", "Metrics")),
    *("CreateBucketMetadataConfiguration", "CreateBucketMetadataTableConfiguration"),
    *(f"UpdateBucketMetadata{name}TableConfiguration" for name in ("Annotation", "Inventory", "Journal")),
}
SERVED = sorted(set(MODEL.operation_names) - ABSENT_OPERATIONS - ELSEWHERE)

OWNER, DATA, ARN = "zigzag", b"some data", "arn:aws:sns:us-east-1:123456789012:name"
LONG_AGO, LATER = datetime(2001, 1, 1, tzinfo=UTC), datetime.now(UTC) + timedelta(days=2)
TAGS = [{"Key": "a", "Value": "b"}]
CORS_RULE = {"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}
RETENTION = {"Mode": "GOVERNANCE", "RetainUntilDate": LATER}
EXPIRY = {"Status": "Enabled", "Prefix": "tmp/", "Expiration": {"Days": 9}}
AES256 = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
BLOCKS = "BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"

# Sent with every operation that takes them.
HARMLESS = {
    "BucketKeyEnabled": False,
    "ChecksumAlgorithm": "CRC32",
    "ContentMD5": "filled in once there is a body",
    "ExpectedBucketOwner": OWNER,
    "ExpectedSourceBucketOwner": OWNER,
    "MFA": "device 123456",  # Amazon wants it only of a bucket with MFA delete.
    "ObjectLockEventHold": "OFF",
    "OptionalObjectAttributes": ["RestoreStatus"],
    "RequestPayer": "requester",
}

_ABSENT_FROM_WRITES = {
    "ObjectLockEventHold": "ON",
    "ObjectLockEventHoldDurationDays": 1,
    "ObjectLockEventHoldDurationYears": 1,
    "ServerSideEncryption": "aws:kms",
    "SSEKMSEncryptionContext": "e30=",
    "SSEKMSKeyId": "key",
    "StorageClass": "GLACIER",
    "WebsiteRedirectLocation": "/other",
}
_EVENTS, _COLD = ["s3:ObjectCreated:*"], {"StorageClass": "GLACIER"}
# For each operation, a request that is served, and then members with values that ask for what the store doesn't have.
ABSENT_MEMBERS = {
    "PutObject": ({"Key": "k", "Body": b"new"}, _ABSENT_FROM_WRITES),
    "CopyObject": ({"Key": "copy"}, _ABSENT_FROM_WRITES),
    "CreateMultipartUpload": ({"Key": "k"}, _ABSENT_FROM_WRITES),
    "CreateBucket": (
        {"CreateBucketConfiguration": {"LocationConstraint": "EU"}},
        {
            "BucketNamespace": "account-regional",
            "CreateBucketConfiguration.Location": {"Type": "AvailabilityZone", "Name": "use1-az4"},
            "CreateBucketConfiguration.Bucket": {"Type": "Directory", "DataRedundancy": "SingleAvailabilityZone"},
        },
    ),
    "PutBucketAbac": ({"AbacStatus": {"Status": "Disabled"}}, {"AbacStatus.Status": "Enabled"}),
    "PutBucketAccelerateConfiguration": (
        {"AccelerateConfiguration": {"Status": "Suspended"}},
        {"AccelerateConfiguration.Status": "Enabled"},
    ),
    "PutBucketDefaultStorageClass": (
        {"DefaultStorageClassConfiguration": {"DefaultStorageClass": "STANDARD"}},
        {"DefaultStorageClassConfiguration.DefaultStorageClass": "INTELLIGENT_TIERING"},
    ),
    "PutBucketRequestPayment": (
        {"RequestPaymentConfiguration": {"Payer": "BucketOwner"}},
        {"RequestPaymentConfiguration.Payer": "Requester"},
    ),
    "PutBucketLogging": (
        {"BucketLoggingStatus": {}},
        {"BucketLoggingStatus.LoggingEnabled": {"TargetBucket": "logs", "TargetPrefix": ""}},
    ),
    "PutBucketNotification": (
        {"NotificationConfiguration": {}},
        {
            f"NotificationConfiguration.{kind}Configuration": {kind: ARN, "Events": _EVENTS}
            for kind in ("Topic", "Queue", "CloudFunction")
        },
    ),
    "PutBucketNotificationConfiguration": (
        {"NotificationConfiguration": {}},
        {"NotificationConfiguration.EventBridgeConfiguration": {}}
        | {
            f"NotificationConfiguration.{kind}Configurations": [{f"{kind}Arn": ARN, "Events": _EVENTS}]
            for kind in ("Topic", "Queue", "LambdaFunction")
        },
    ),
    "PutBucketEncryption": (
        {"ServerSideEncryptionConfiguration": {"Rules": [AES256]}},
        {
            "ServerSideEncryptionConfiguration.Rules.ApplyServerSideEncryptionByDefault.SSEAlgorithm": "aws:kms",
            "ServerSideEncryptionConfiguration.Rules.ApplyServerSideEncryptionByDefault.KMSMasterKeyID": "key",
            "ServerSideEncryptionConfiguration.Rules.BlockedEncryptionTypes.EncryptionType": ["SSE-C"],
        },
    ),
    "PutBucketLifecycle": (
        {"LifecycleConfiguration": {"Rules": [EXPIRY]}},
        {
            "LifecycleConfiguration.Rules.Transition": {"Days": 1, **_COLD},
            "LifecycleConfiguration.Rules.NoncurrentVersionTransition": {"NoncurrentDays": 1, **_COLD},
        },
    ),
    "PutBucketLifecycleConfiguration": (
        {"LifecycleConfiguration": {"Rules": [EXPIRY]}},
        {
            "LifecycleConfiguration.Rules.Transitions": [{"Days": 1, **_COLD}],
            "LifecycleConfiguration.Rules.NoncurrentVersionTransitions": [{"NoncurrentDays": 1, **_COLD}],
        },
    ),
    "PutBucketVersioning": (
        {"VersioningConfiguration": {"Status": "Enabled"}},
        {"VersioningConfiguration.MFADelete": "Enabled"},
    ),
    "PutObjectLockConfiguration": (
        {
            "ObjectLockConfiguration": {
                "ObjectLockEnabled": "Enabled",
                "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}},
            }
        },
        {"ObjectLockConfiguration.Rule.DefaultRetention.DefaultEventHold": {"Days": 1}},
    ),
    "PutObjectRetention": (
        {"Key": "k", "Retention": RETENTION},
        {"Retention.EventHold": "ON", "Retention.EventHoldDuration": {"Days": 1}},
    ),
    **{
        operation: (
            {**named, "AccessControlPolicy": {"Grants": []}},
            {
                "AccessControlPolicy.Grants": [
                    {
                        "Grantee": {"Type": "AmazonCustomerByEmail", "EmailAddress": "a@example.com"},
                        "Permission": "READ",
                    }
                ]
            },
        )
        for operation, named in (("PutBucketAcl", {}), ("PutObjectAcl", {"Key": "k"}))
    },
}

# What a GET of each sub-resource of a new bucket gives: the code of a 404, or a root and what botocore reads in it.
_NOT_TRUNCATED = {"IsTruncated": False}
NEW_BUCKET = {
    "GetBucketAbac": ("AbacStatus", {"AbacStatus": {"Status": "Disabled"}}),
    "GetBucketAccelerateConfiguration": ("AccelerateConfiguration", {}),
    "GetBucketAcl": (
        "AccessControlPolicy",
        {
            "Owner": {"ID": OWNER, "DisplayName": OWNER},
            "Grants": [
                {"Grantee": {"Type": "CanonicalUser", "ID": OWNER, "DisplayName": OWNER}, "Permission": "FULL_CONTROL"}
            ],
        },
    ),
    "GetBucketAnalyticsConfiguration": "NoSuchConfiguration",
    "GetBucketCors": "NoSuchCORSConfiguration",
    "GetBucketDefaultStorageClass": (
        "DefaultStorageClassConfiguration",
        {"DefaultStorageClassConfiguration": {"DefaultStorageClass": "STANDARD"}},
    ),
    "GetBucketIntelligentTieringConfiguration": "NoSuchConfiguration",
    "GetBucketInventoryConfiguration": "NoSuchConfiguration",
    "GetBucketLifecycle": "NoSuchLifecycleConfiguration",
    "GetBucketLifecycleConfiguration": "NoSuchLifecycleConfiguration",
    "GetBucketLocation": ("LocationConstraint", {"LocationConstraint": None}),
    "GetBucketLogging": ("BucketLoggingStatus", {}),
    "GetBucketMetadataConfiguration": "MetadataConfigurationNotFound",
    "GetBucketMetricsConfiguration": "NoSuchConfiguration",
    "GetBucketNotification": ("NotificationConfiguration", {}),
    "GetBucketNotificationConfiguration": ("NotificationConfiguration", {}),
    "GetBucketPolicy": "NoSuchBucketPolicy",
    "GetBucketReplication": "ReplicationConfigurationNotFoundError",
    "GetBucketRequestPayment": ("RequestPaymentConfiguration", {"Payer": "BucketOwner"}),
    "GetBucketTagging": "NoSuchTagSet",
    "GetBucketVersioning": ("VersioningConfiguration", {}),
    "GetBucketWebsite": "NoSuchWebsiteConfiguration",
    "GetObjectLockConfiguration": "ObjectLockConfigurationNotFoundError",
    "ListBucketAnalyticsConfigurations": ("ListBucketAnalyticsConfigurationResult", _NOT_TRUNCATED),
    "ListBucketIntelligentTieringConfigurations": ("ListBucketIntelligentTieringConfigurationsOutput", _NOT_TRUNCATED),
    "ListBucketInventoryConfigurations": ("ListInventoryConfigurationsResult", _NOT_TRUNCATED),
    "ListBucketMetricsConfigurations": ("ListMetricsConfigurationsResult", _NOT_TRUNCATED),
    # Amazon now gives every new bucket these three. It answers like this for a bucket that lacks one.
    "GetBucketEncryption": "ServerSideEncryptionConfigurationNotFoundError",
    "GetBucketOwnershipControls": "OwnershipControlsNotFoundError",
    "GetPublicAccessBlock": "NoSuchPublicAccessBlockConfiguration",
    # Amazon says NoSuchBucketPolicy. Here the answer also covers the bucket's ACL and its `public` setting.
    "GetBucketPolicyStatus": ("PolicyStatus", {"PolicyStatus": {"IsPublic": False}}),
    # Amazon has closed this one to new accounts, and documents no code.
    "GetBucketMetadataTableConfiguration": "MetadataTableConfigurationNotFound",
}
LISTINGS = {"ListObjects", "ListObjectsV2", "ListObjectVersions", "ListMultipartUploads"}


def members_of(operation):
    return MODEL.operation_model(operation).input_shape.members


def paths_in_shape(shape, path):
    """Of its innermost members, as `Operation.Member.Member`. A list stands for its items."""
    if shape.type_name == "list":
        return paths_in_shape(shape.member, path)
    if shape.type_name != "structure" or not shape.members:
        return {path}
    return {each for name, member in shape.members.items() for each in paths_in_shape(member, f"{path}.{name}")}


def paths_in_value(value, path):
    if isinstance(value, list):
        return {path}.union(*(paths_in_value(item, path) for item in value))
    if isinstance(value, dict):
        return {path}.union(*(paths_in_value(item, f"{path}.{name}") for name, item in value.items()))
    return {path}


def with_member(request, path, value):
    inner = request = deepcopy(request)
    *parents, last = path.split(".")
    for name in parents:
        inner = inner.setdefault(name, {})
        inner = inner[0] if isinstance(inner, list) else inner
    inner[last] = value
    return request


def digest(algorithm, data):
    crcs = {"CRC32": (zlib.crc32, 4), "CRC32C": (crt.crc32c, 4), "CRC64NVME": (crt.crc64nvme, 8)}
    xxhashes = {"XXHASH64": xxhash.xxh64, "XXHASH3": xxhash.xxh3_64, "XXHASH128": xxhash.xxh3_128}
    if algorithm in crcs:
        return crcs[algorithm][0](data).to_bytes(crcs[algorithm][1])
    return (xxhashes[algorithm](data) if algorithm in xxhashes else hashlib.new(algorithm.lower(), data)).digest()


def checksum(algorithm, data):
    return b64encode(digest(algorithm, data)).decode()


def own_key(prefix=""):
    key = bytes(range(32))
    values = {"Algorithm": "AES256", "Key": b64encode(key).decode(), "KeyMD5": checksum("MD5", key)}
    return {f"{prefix}SSECustomer{name}": value for name, value in values.items()}


class Tour:
    """Calls operations on a bucket of its own, and notes which members it has sent and which calls were refused."""

    def __init__(self, s3):
        self.s3, self.bucket, self.sent, self.refusals = s3, f"tour-{secrets.token_hex(6)}", set(), []
        s3.meta.events.register("before-sign.s3", self._fill_in_md5)

    def __call__(self, operation, answer=None, **given):
        """`answer` is the code of the error that it should get."""
        usual, members = HARMLESS | {"Bucket": self.bucket}, members_of(operation)
        request = {name: value for name, value in usual.items() if name in members} | given
        self.sent |= paths_in_value(request, operation)
        try:
            reply = getattr(self.s3, xform_name(operation))(**request)
        except ClientError as error:
            reply = error.response
        if reply.get("Error", {}).get("Code") != answer:
            self.refusals.append((operation, reply.get("Error")))
        if "Body" in reply:
            reply["Body"].read()
        return reply

    @staticmethod
    def _fill_in_md5(request, **_):
        if "Content-MD5" in request.headers:
            body = request.data.getvalue() if hasattr(request.data, "getvalue") else request.data
            request.headers.replace_header("Content-MD5", checksum("MD5", body or b""))


def grants(*rights):
    return {f"Grant{right}": f'id="{OWNER}"' for right in ("FullControl", "Read", "ReadACP", "WriteACP", *rights)}


def visit_acl(call, operation, **named):
    group = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"}
    owner = {"ID": OWNER, "DisplayName": OWNER}
    listed = [{"Grantee": grantee, "Permission": "READ"} for grantee in (group, {"Type": "CanonicalUser", **owner})]
    call(operation, **named, AccessControlPolicy={"Owner": owner, "Grants": listed})
    call(operation, **named, **grants("Write"))
    call(operation, **named, ACL="private")


def visit_buckets(call):
    call("CreateBucket", **grants("Write"), ObjectOwnership="ObjectWriter", BucketNamespace="global")
    call("DeleteBucket")
    configuration = {"LocationConstraint": "eu-west-1", "Tags": TAGS}
    call("CreateBucket", ACL="private", ObjectLockEnabledForBucket=True, CreateBucketConfiguration=configuration)
    call("HeadBucket")
    call("ListBuckets", MaxBuckets=1, ContinuationToken="a", Prefix="tour", BucketRegion="eu-west-1")


def visit_writes(call):
    described = {
        "ACL": "private",
        "Metadata": {"a": "b"},
        "Tagging": "a=b",
        "StorageClass": "STANDARD_IA",
        "CacheControl": "no-cache",
        "ContentDisposition": "inline",
        "ContentEncoding": "identity",
        "ContentLanguage": "en",
        "ContentType": "text/plain",
        "Expires": LATER,
        "ServerSideEncryption": "AES256",
        "ObjectLockMode": "GOVERNANCE",
        "ObjectLockRetainUntilDate": LATER,
        "ObjectLockLegalHoldStatus": "ON",
    }
    body, source = {"Body": DATA, "ContentLength": len(DATA)}, {"CopySource": f"{call.bucket}/k"}
    etag = call("PutObject", Key="k", **body, **described, IfNoneMatch="*")["ETag"]
    call("PutObject", Key="k", **body, IfMatch=etag)
    call("PutObject", Key="log", **body)
    call("PutObject", Key="log", **body, WriteOffsetBytes=len(DATA))
    call("PutObject", Key="secret", **body, **grants(), **own_key())

    source |= {"CopySourceIfMatch": etag, "CopySourceIfNoneMatch": '"other"'}
    source |= {"CopySourceIfModifiedSince": LONG_AGO, "CopySourceIfUnmodifiedSince": LATER}
    secret = {"CopySource": f"{call.bucket}/secret", **own_key("CopySource"), **own_key()}
    directives = {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE", "AnnotationDirective": "EXCLUDE"}
    call("CopyObject", Key="copy", **source, **described, **directives, IfNoneMatch="*")
    call("CopyObject", Key="copy", **secret, **grants(), IfMatch=etag)

    def begin(key, **more):
        return {"Key": key, "UploadId": call("CreateMultipartUpload", Key=key, **more)["UploadId"]}

    def complete(upload, part, **more):
        parts = [{"PartNumber": 1, "ETag": part["ETag"], "ChecksumCRC32": part["ChecksumCRC32"]}]
        call("CompleteMultipartUpload", **upload, MultipartUpload={"Parts": parts}, **more)

    upload = begin("parts", **described, ChecksumType="FULL_OBJECT")
    part = call("UploadPartCopy", **upload, PartNumber=1, **source, CopySourceRange="bytes=0-3")["CopyPartResult"]
    complete(upload, part, ChecksumType="FULL_OBJECT", MpuObjectSize=4, IfNoneMatch="*")
    upload = begin("copy", **grants(), **own_key())
    call("UploadPartCopy", **upload, PartNumber=2, **secret)
    part = call("UploadPart", **upload, PartNumber=1, **body, **own_key())
    call("ListParts", **upload, MaxParts=1, PartNumberMarker=1, **own_key())
    complete(upload, part, IfMatch="*", **own_key())
    upload = begin("abandoned")
    begun = call("ListMultipartUploads")["Uploads"][0]["Initiated"]
    call("AbortMultipartUpload", **upload, IfMatchInitiatedTime=begun)


def visit_objects(call):
    head = call("HeadObject", Key="k")
    version, etag = {"Key": "k", "VersionId": head["VersionId"]}, head["ETag"]
    asked = {"IfMatch": etag, "IfNoneMatch": '"other"', "IfModifiedSince": LONG_AGO, "IfUnmodifiedSince": LATER}
    asked |= {f"ResponseContent{name}": "a" for name in ("Disposition", "Encoding", "Language", "Type")}
    asked |= {"ResponseCacheControl": "no-cache", "ResponseExpires": LATER, "ChecksumMode": "ENABLED"}
    for operation in "GetObject", "HeadObject":
        call(operation, **version, **asked, Range="bytes=1-2")
        call(operation, Key="secret", **own_key(), PartNumber=1)
    every = {"ObjectAttributes": MODEL.shape_for("ObjectAttributes").enum}
    call("GetObjectAttributes", **version, **every, MaxParts=1, PartNumberMarker=0)
    call("GetObjectAttributes", Key="secret", **every, **own_key())

    visit_acl(call, "PutObjectAcl", **version)
    call("PutObjectTagging", **version, Tagging={"TagSet": TAGS})
    call("PutObjectLegalHold", **version, LegalHold={"Status": "OFF"})
    call("PutObjectRetention", **version, Retention=RETENTION | {"EventHold": "OFF"}, BypassGovernanceRetention=True)
    for operation in "GetObjectAcl", "GetObjectTagging", "GetObjectLegalHold", "GetObjectRetention":
        call(operation, **version)
    call("DeleteObjectTagging", **version)

    page = {"Prefix": "", "Delimiter": "/", "EncodingType": "url"}
    call("ListObjects", **page, MaxKeys=1, Marker="a")
    token = call("ListObjectsV2", **page, MaxKeys=1, StartAfter="a", FetchOwner=True)["NextContinuationToken"]
    call("ListObjectsV2", ContinuationToken=token)
    call("ListObjectVersions", **page, MaxKeys=1, KeyMarker="k", VersionIdMarker=head["VersionId"])
    call("ListMultipartUploads", **page, MaxUploads=1, KeyMarker="a", UploadIdMarker="a")

    size, modified, bypass = len(DATA), head["LastModified"], {"BypassGovernanceRetention": True}
    call("DeleteObject", **version, **bypass, IfMatch=etag, IfMatchSize=size, IfMatchLastModifiedTime=modified)
    entry = version | {"ETag": etag, "Size": size, "LastModifiedTime": modified}
    assert "Errors" not in call("DeleteObjects", **bypass, Delete={"Objects": [entry], "Quiet": True})


def visit_settings(call):
    visit_acl(call, "PutBucketAcl")
    rule = CORS_RULE | {"ID": "a", "AllowedHeaders": ["*"], "ExposeHeaders": ["ETag"], "MaxAgeSeconds": 1}
    call("PutBucketCors", CORSConfiguration={"CORSRules": [rule]})
    call("PutBucketTagging", Tagging={"TagSet": TAGS})
    call("PutBucketVersioning", VersioningConfiguration={"Status": "Enabled", "MFADelete": "Disabled"})
    rule = AES256 | {"BucketKeyEnabled": False, "BlockedEncryptionTypes": {"EncryptionType": ["NONE"]}}
    call("PutBucketEncryption", ServerSideEncryptionConfiguration={"Rules": [rule]})
    statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
    policy = {"Version": "2012-10-17", "Statement": [statement | {"Resource": f"arn:aws:s3:::{call.bucket}/*"}]}
    call("PutBucketPolicy", Policy=json.dumps(policy), ConfirmRemoveSelfBucketAccess=False)
    call("PutPublicAccessBlock", PublicAccessBlockConfiguration=dict.fromkeys(BLOCKS, True))
    call("PutBucketOwnershipControls", OwnershipControls={"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]})
    for unit in "Days", "Years":
        locking = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", unit: 1}}}
        call("PutObjectLockConfiguration", ObjectLockConfiguration=locking, Token="token")

    rules = [
        EXPIRY | {"ID": "a", "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}},
        EXPIRY | {"Expiration": {"Date": datetime(2100, 1, 1, tzinfo=UTC)}},
        EXPIRY | {"Expiration": {"ExpiredObjectDeleteMarker": True}},
    ]
    past = {"NoncurrentVersionExpiration": {"NoncurrentDays": 1, "NewerNoncurrentVersions": 1}}
    call("PutBucketLifecycle", LifecycleConfiguration={"Rules": [*rules, EXPIRY | past]})
    single = {"Prefix": "tmp/", "ObjectSizeGreaterThan": 1, "ObjectSizeLessThan": 9}
    filters = [*({name: value} for name, value in single.items()), {"Tag": TAGS[0]}, {"And": single | {"Tags": TAGS}}]
    rules += [{"Status": "Enabled", "Filter": each, **past} for each in filters]
    smallest = {"TransitionDefaultMinimumObjectSize": "all_storage_classes_128K"}
    call("PutBucketLifecycleConfiguration", LifecycleConfiguration={"Rules": rules}, **smallest)

    for name in "Abac", "AccelerateConfiguration", "DefaultStorageClass", "RequestPayment", "Logging", "Notification":
        call(f"PutBucket{name}", **ABSENT_MEMBERS[f"PutBucket{name}"][0])
    call("PutBucketNotificationConfiguration", NotificationConfiguration={}, SkipDestinationValidation=True)

    for name in "Cors", "Encryption", "Lifecycle", "OwnershipControls", "Policy", "Tagging":
        call(f"GetBucket{name}")
        call(f"DeleteBucket{name}")
    for name in "Replication", "Website", "MetadataConfiguration", "MetadataTableConfiguration":
        call(f"DeleteBucket{name}")
    for name in "Analytics", "IntelligentTiering", "Inventory", "Metrics":
        call(f"ListBucket{name}Configurations", ContinuationToken="a")
        call(f"DeleteBucket{name}Configuration", "NoSuchConfiguration", Id="a")
    call("DeletePublicAccessBlock")
    for operation, answer in NEW_BUCKET.items():
        code = answer if isinstance(answer, str) and operation != "GetObjectLockConfiguration" else None
        call(operation, code, **({"Id": "a"} if "Id" in members_of(operation) else {}))


@pytest.fixture(scope="module")
def tour(shared_cluster, no_aws_account):
    with closing(connect(shared_cluster.endpoint)) as s3:
        tour = Tour(s3)
        for visit in visit_buckets, visit_writes, visit_objects, visit_settings:
            try:
                visit(tour)
            except KeyError:  # It needed the reply to a call that was refused.
                pytest.fail(f"{visit.__name__} stopped after {tour.refusals}.")
    return tour


def test_no_member_that_asks_for_what_is_here_is_refused(tour):
    assert tour.refusals == []


def test_every_member_of_every_served_operation_is_either_sent_or_absent(tour):
    sent, absent = set(tour.sent), set()
    for holder in "PutObject", "UploadPart", "CompleteMultipartUpload", "CompleteMultipartUpload.MultipartUpload.Parts":
        sent |= {f"{holder}.Checksum{algorithm}" for algorithm in ALGORITHMS}  # By the test of each algorithm.
    every = {path for name in SERVED for path in paths_in_shape(MODEL.operation_model(name).input_shape, name)}
    for operation, (_, members) in ABSENT_MEMBERS.items():
        for member, value in members.items():
            path = f"{operation}.{member}"
            absent |= paths_in_value(value, path)
            if path not in sent:  # None of it is served, whatever it holds.
                absent |= {each for each in every if each.startswith(f"{path}.")}
    assert sorted(every - sent - absent) == []


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_checksum_is_tested_and_kept_by_puts_uploads_and_copies(s3, bucket, url, algorithm):
    member, value = f"Checksum{algorithm}", checksum(algorithm, DATA)

    def kept(key):
        return s3.head_object(Bucket=bucket, Key=key, ChecksumMode="ENABLED")[member]

    put = {"Bucket": bucket, "Key": "put", "Body": DATA, "ChecksumAlgorithm": algorithm}
    assert (s3.put_object(**put, **{member: value})[member], kept("put")) == (value, value)
    claim = {f"x-amz-checksum-{algorithm.lower()}": value}  # Sent bare, since boto3 would retry it for seconds.
    assert send_signed("PUT", f"{url}/put", b"other", claim).error == (400, "BadDigest")
    upload = Upload(s3, bucket, "parts", ChecksumAlgorithm=algorithm).add(DATA, **{member: value})
    assert upload.parts[0][member] == value
    whole = value if algorithm == "CRC64NVME" else f"{checksum(algorithm, digest(algorithm, DATA))}-1"
    assert (upload.complete(**{member: whole})[member], kept("parts")) == (whole, whole)

    other = "SHA1" if algorithm == "CRC32" else "CRC32"
    s3.put_object(Bucket=bucket, Key="source", Body=DATA, ChecksumAlgorithm=other)
    copied = s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/source", ChecksumAlgorithm=algorithm)
    assert (copied["CopyObjectResult"][member], kept("copy"), read(s3, bucket, "copy")) == (value, value, DATA)


@pytest.fixture(scope="module")
def locked(s3):
    """A bucket with object lock, and the object `k`."""
    name = f"locked-{secrets.token_hex(6)}"
    s3.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=name, Key="k", Body=DATA)
    return name


def state_of(url, *targets):
    """What the store shows of these, without the ids that errors have."""
    replies = [send_signed("GET", url + target) for target in targets]
    return [reply.body if reply.status == 200 else reply.error for reply in replies]


@pytest.mark.parametrize("operation", ABSENT_MEMBERS)
def test_a_member_that_asks_for_what_is_absent_is_refused_and_changes_nothing(shared_cluster, s3, locked, operation):
    (request, members), call = ABSENT_MEMBERS[operation], getattr(s3, xform_name(operation))
    bucket = f"{locked}-new" if operation == "CreateBucket" else locked
    request = request | {"Bucket": bucket} | ({"CopySource": f"{bucket}/k"} if operation == "CopyObject" else {})
    _, selector = target_of(operation)
    own = ("/k" if "Key" in request and selector != "uploads" else "") + (f"?{selector}=" if selector else "")
    url = f"{shared_cluster.endpoint}/{bucket}"
    before = state_of(url, "?versions=", own)
    for member, value in members.items():
        with pytest.raises(ClientError) as caught:
            call(**with_member(request, member, value))
        assert caught.value.response["ResponseMetadata"]["HTTPStatusCode"] in (400, 501), member
    assert state_of(url, "?versions=", own) == before
    call(**request)  # So it was those members that were refused.


def target_of(operation):
    """Its method, and the sub-resource that it names."""
    http = MODEL.operation_model(operation).http
    return http["method"], http["requestUri"].partition("?")[2].partition("&")[0]


def test_an_absent_operation_is_refused_and_changes_nothing(shared_cluster, locked):
    url = f"{shared_cluster.endpoint}/{locked}"
    before = state_of(url, "?versions=")
    for operation in sorted(ABSENT_OPERATIONS):
        method, selector = target_of(operation)
        query = f"?{selector}=" + ("&partNumber=1&uploadId=a" if operation == "GetPart" else "")
        target = url + ("/k" if "Key" in members_of(operation) else "") + query
        assert send_signed(method, target, b"").error == (501, "NotImplemented"), operation
    assert state_of(url, "?versions=") == before


def test_a_new_bucket_answers_for_each_sub_resource_as_amazon_does(s3, bucket, url):
    reads = {name for name in SERVED if target_of(name)[0] == "GET" and "Key" not in members_of(name)}
    answers = {}
    for operation in sorted(reads - LISTINGS - {"ListBuckets"}):
        try:
            named = {"Id": "a"} if "Id" in members_of(operation) else {}
            reply = getattr(s3, xform_name(operation))(Bucket=bucket, **named)
        except ClientError as error:
            assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 404, operation  # noqa: PT017
            answers[operation] = error.response["Error"]["Code"]
        else:
            del reply["ResponseMetadata"]
            root = ElementTree.fromstring(send_signed("GET", f"{url}?{target_of(operation)[1]}=").body)
            answers[operation] = root.tag.removeprefix("{http://s3.amazonaws.com/doc/2006-03-01/}"), reply
    assert answers == NEW_BUCKET


@pytest.mark.parametrize("given", [None, *MODEL.shape_for("TransitionDefaultMinimumObjectSize").enum])
def test_lifecycle_rules_are_read_back_with_their_least_size_for_transitions(s3, bucket, given):
    """Terraform's provider waits until it reads back all that it sent, and it always sends this."""
    member = "TransitionDefaultMinimumObjectSize"
    rules = {"Bucket": bucket, "LifecycleConfiguration": {"Rules": [EXPIRY]}}
    put = s3.put_bucket_lifecycle_configuration(**rules, **({member: given} if given else {}))
    got = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    assert put.get(member) == got.get(member) == (given or "all_storage_classes_128K")
