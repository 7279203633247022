"""Real S3 clients, pointed at a test's cluster and at nothing else."""

import http.client
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from urllib.parse import urlsplit
from xml.etree import ElementTree

import boto3
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from tests.harness import ACCESS_KEY, MIB, SECRET_KEY

PART = 5 * MIB
AWKWARD_KEYS = [
    *("a", "a/b", "a//b", "a/../b", "./a", "/lead", "a+b c", "100%", "%2F", "dir/", "a?b#c&d=e", "<a>\"'", "a;b,c=~*"),
    *("tab\tline\nreturn\r", " space ", "Zebra", "é", "日本語/ファイル", "\uff5e", "\U0001f600"),
]


@cache
def _session():
    """Shared, since each new one loads the service's description again."""
    return boto3.Session()


def connect(endpoint, access_key=ACCESS_KEY, secret_key=SECRET_KEY, verify=None, **config):
    """Default settings, but for those given."""
    keys = {"aws_access_key_id": access_key, "aws_secret_access_key": secret_key}
    return _session().client("s3", endpoint_url=endpoint, verify=verify, config=Config(**config), **keys)


@contextmanager
def refused(code, status=None):
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code
    assert status in (None, caught.value.response["ResponseMetadata"]["HTTPStatusCode"])


def read(s3, bucket, key, **arguments):
    return s3.get_object(Bucket=bucket, Key=key, **arguments)["Body"].read()


def keys_in(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


class Upload:
    def __init__(self, s3, bucket, key, **arguments):
        self._s3, self.parts = s3, []
        upload_id = s3.create_multipart_upload(Bucket=bucket, Key=key, **arguments)["UploadId"]
        self.name = {"Bucket": bucket, "Key": key, "UploadId": upload_id}

    def add(self, *bodies, **arguments):
        for body in bodies:
            self._note(self._s3.upload_part(**self.name, PartNumber=len(self.parts) + 1, Body=body, **arguments))
        return self

    def copy(self, source, **arguments):
        reply = self._s3.upload_part_copy(**self.name, PartNumber=len(self.parts) + 1, CopySource=source, **arguments)
        self._note(reply["CopyPartResult"])

    def complete(self, parts=None, **arguments):
        manifest = {"Parts": self.parts if parts is None else parts}
        return self._s3.complete_multipart_upload(**self.name, MultipartUpload=manifest, **arguments)

    def _note(self, reply):
        named = {name: value for name, value in reply.items() if name.startswith(("ETag", "Checksum"))}
        self.parts.append({"PartNumber": len(self.parts) + 1, **named})


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def error(self):
        return self.status, ElementTree.fromstring(self.body).findtext("Code")


class Signer(SigV4Auth):
    """botocore's signer, over exactly the request that a test makes up."""

    def __init__(self, access_key=ACCESS_KEY, secret_key=SECRET_KEY):
        super().__init__(Credentials(access_key, secret_key), "s3", "anywhere-1")

    def _normalize_url_path(self, path):
        return path

    def headers(self, method, url, headers=None):
        self.request = AWSRequest(method, url, {"x-amz-content-sha256": "UNSIGNED-PAYLOAD", **(headers or {})})
        self.add_auth(self.request)
        return dict(self.request.headers)


def send(method, url, body=None, headers=None, via=None):
    """Send a URL just as it is: most HTTP clients would fold its dots. `via` is where to connect, if not its host."""
    parts = urlsplit(url)
    with closing(http.client.HTTPConnection(urlsplit(via or url).netloc, timeout=60)) as connection:
        target = url.removeprefix(f"{parts.scheme}://{parts.netloc}")
        connection.request(method, target, body, {"Host": parts.netloc, **(headers or {})})
        reply = connection.getresponse()
        return Reply(reply.status, reply.headers, reply.read())


def send_signed(method, url, body=None, headers=None, via=None):
    return send(method, url, body, Signer().headers(method, url, headers), via)
