"""Policies, encryption, quotas and limited keys, in a real browser."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.console.test_browser import HOSTILE, download, press, sign_in, upload, visit
from tests.console.test_versions import assert_incomplete, assert_refused, assert_text_only_and_narrow, confirm, local
from tests.s3.conftest import no_aws_account, s3  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture
def client(shared_cluster):
    return shared_cluster.client


@pytest.fixture
def settings(page, shared_cluster, bucket):
    """Opens the bucket's settings with the root key."""

    def settings():
        sign_in(page, shared_cluster)
        visit(page, shared_cluster, bucket=bucket, view="settings")

    return settings


def test_a_policy_is_refused_saved_marked_and_removed(page, shared_cluster, client, bucket, settings):
    resource = f"arn:aws:s3:::{bucket}/{HOSTILE}*"
    policy = {"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": resource}}
    settings()
    press(page, "Add policy")
    page.get_by_role("textbox").fill(json.dumps({HOSTILE: 1}))
    assert_refused(page, "Save", "<img src=x")
    page.get_by_role("textbox").fill(text := json.dumps(policy, indent=4))
    confirm(page, "Save")
    assert client.policy(bucket) == policy
    expect(page.locator("pre")).to_contain_text("<img src=x")
    expect(page.get_by_role("button", name="Edit policy")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_role("textbox")).to_have_value(text)
    assert_text_only_and_narrow(page)
    confirm(page, "Cancel")
    visit(page, shared_cluster)
    expect(page.get_by_role("link", name=bucket).locator(".badge")).to_have_text("open")
    page.go_back()
    press(page, "Remove policy")
    confirm(page, "Remove")
    assert client.policy(bucket) is None


def test_encryption_is_switched_with_its_warning(page, shared_cluster, client, bucket, settings):
    settings()
    press(page, "Encrypt new objects")
    expect(page.get_by_role("dialog")).to_contain_text("Back up the master key's file")
    assert_incomplete(page)
    page.get_by_label("must be backed up").check()
    confirm(page, "Encrypt")
    client.put(bucket, "key", b"data")
    visit(page, shared_cluster, bucket=bucket, key="key")
    expect(page.get_by_text("With the master key")).to_be_visible()
    visit(page, shared_cluster)
    expect(page.get_by_role("link", name=bucket).locator(".badge")).to_have_text("encrypted")
    visit(page, shared_cluster, bucket=bucket, view="settings")
    press(page, "Stop encrypting")
    confirm(page, "Stop")
    assert not client.bucket(bucket).encrypted


def test_a_quota_is_shown_changed_and_lifted(page, client, bucket, settings):
    client.put(bucket, "key", b"data")
    client.set_quota(bucket, max_bytes=1_234_567)
    settings()
    expect(page.get_by_text("4 B of 1.2 MiB")).to_be_visible()
    for fields, limits in [
        ({"Object limit": "0"}, (1_234_567, 0)),
        ({"Size limit": "", "Object limit": ""}, (None, None)),
        ({"Size limit": "1.5"}, (3 << 29, None)),
    ]:
        press(page, "Set quota")
        for label, value in fields.items():
            page.get_by_label(label).fill(value)
        confirm(page, "Save")
        assert (client.quota(bucket).max_bytes, client.quota(bucket).max_objects) == limits
    assert_text_only_and_narrow(page)


def test_an_object_with_a_clients_key_is_not_offered_for_reading(page, shared_cluster, s3, client, bucket):  # noqa: F811
    client.set_versioning(bucket, True)
    s3.put_object(Bucket=bucket, Key="key", Body=b"data", SSECustomerAlgorithm="AES256", SSECustomerKey="k" * 32)
    sign_in(page, shared_cluster)
    for place, words in ({}, "client's key"), ({"key": "key"}, "can't open, download or share it"):
        visit(page, shared_cluster, bucket=bucket, **place)
        expect(page.get_by_text(words)).to_be_visible()
        for action in "Download", "Share", "Open":
            expect(page.get_by_role("button", name=action)).to_have_count(0)


def test_a_key_is_made_with_a_prefix_and_an_expiry(page, shared_cluster, client):
    end = datetime.now(UTC).replace(second=0, microsecond=0) + timedelta(days=30)
    sign_in(page, shared_cluster)
    page.get_by_role("link", name="Admin").click()
    press(page, "New key")
    page.get_by_label("Prefix").fill(HOSTILE)
    page.get_by_label("Expires").fill(local(end))
    press(page, "Create")
    confirm(page, "Done")
    key = client.keys()[-1]
    assert (key.prefix, key.expires) == (HOSTILE, end)
    row = page.get_by_role("row").filter(has_text=key.access_key)
    expect(row).to_contain_text(f"Only under {HOSTILE}")
    expect(row).to_contain_text("expires")
    assert_text_only_and_narrow(page)


def test_a_key_that_is_held_to_a_prefix_lands_there_and_is_refused_nothing(page, shared_cluster, client, bucket):
    key, refusals = client.create_key("write", buckets=[bucket], prefix="team/al/"), []
    client.set_versioning(bucket, True)
    client.put(bucket, "team/al/old", b"data")
    page.on("response", lambda reply: reply.status == 403 and refusals.append(reply.url))
    sign_in(page, shared_cluster, key.access_key, key.secret_key)
    assert download(page, "team/al/old").path().read_bytes() == b"data"
    upload(page, "new", b"data")
    page.get_by_role("link", name="new", exact=True).click()
    expect(page.get_by_role("heading", name="Where its chunks are")).to_be_visible()
    page.get_by_role("link", name="Buckets").click()
    page.get_by_role("link", name=f"{bucket} versioned").wait_for()
    expect(page.locator("main button")).to_have_count(0)
    page.get_by_role("link", name=bucket).click()
    expect(page.get_by_role("heading", level=1)).to_have_text("al")
    page.get_by_role("link", name="Bucket settings").click()
    for words in "No rules", "A quota refuses", "A policy allows":
        expect(page.get_by_text(words)).to_be_visible()
    expect(page.locator("main button")).to_have_count(0)
    assert refusals == []
