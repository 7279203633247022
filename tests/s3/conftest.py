import os
from contextlib import closing

import pytest

from tests.s3.clients import connect


@pytest.fixture(scope="package", autouse=True)
def no_aws_account():
    """No client may find the developer's own settings or keys, or ask a metadata service for some."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_"))]:
            patch.delenv(name)
        for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG", "RCLONE_CONFIG":
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(scope="package")
def s3(shared_cluster, no_aws_account):
    """boto3, with default settings."""
    with closing(connect(shared_cluster.endpoint)) as client:
        yield client


@pytest.fixture
def url(shared_cluster, bucket):
    """Of the test's bucket."""
    return f"{shared_cluster.endpoint}/{bucket}"
