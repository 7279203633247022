"""Versions, locks, lifecycle rules and restores, in a real browser."""

import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.console.test_browser import HOSTILE, download, press, sign_in, visit
from tests.harness import wait_for
from tests.s3.conftest import no_aws_account, s3  # noqa: F401
from zigzag_client.models import DefaultRetention, LifecycleRule, Retention

pytestmark = pytest.mark.slow


@pytest.fixture
def client(shared_cluster):
    return shared_cluster.client


@pytest.fixture
def versioned(client, bucket):
    client.set_versioning(bucket, True)
    return bucket


@pytest.fixture
def enter(page, shared_cluster, client, bucket):
    """Signs in with a new key, and goes to a place in the bucket."""

    def enter(permission, **place):
        key = client.create_key(permission)
        sign_in(page, shared_cluster, key.access_key, key.secret_key)
        visit(page, shared_cluster, bucket=bucket, **place)

    return enter


def confirm(page, verb):
    press(page.get_by_role("dialog"), verb)
    expect(page.locator("dialog")).to_have_count(0)


def assert_refused(page, verb, words):
    press(page.get_by_role("dialog"), verb)
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text(words)


def assert_incomplete(page):
    assert not page.locator("dialog form").evaluate("form => form.checkValidity()")


def assert_text_only_and_narrow(page):
    expect(page.locator("main img, dialog img")).to_have_count(0)
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def local(moment):
    """As a datetime-local field holds it."""
    return moment.astimezone().strftime("%Y-%m-%dT%H:%M:%S").removesuffix(":00")


def ids(client, bucket, key):
    return [version.version_id for version in client.versions(bucket, key=key)]


def test_versioning_and_object_lock_are_set_with_their_warnings(page, client, bucket, enter):
    enter("write")
    page.get_by_role("link", name="Bucket settings").click()
    press(page, "Enable versioning")
    confirm(page, "Enable")
    assert client.bucket(bucket).versioning == "enabled"
    expect(page.get_by_role("button", name="Suspend versioning")).to_be_focused()
    page.keyboard.press("Enter")
    confirm(page, "Suspend")
    assert client.bucket(bucket).versioning == "suspended"

    press(page, "Enable object lock")
    assert_incomplete(page)
    page.get_by_label("I understand that this is for good").check()
    confirm(page, "Enable")
    assert (client.bucket(bucket).versioning, client.bucket(bucket).object_lock) == ("enabled", True)
    expect(page.get_by_role("button", name="Suspend versioning")).to_have_count(0)

    press(page, "Set default retention")
    page.get_by_role("combobox", name="Retention").select_option("governance")
    page.get_by_label("Length").fill("30")
    confirm(page, "Save")
    expect(page.get_by_text("30 days in governance mode")).to_be_visible()
    press(page, "Set default retention")
    page.get_by_role("combobox", name="Retention").select_option("compliance")
    page.get_by_label("Length").fill("1")
    page.get_by_label("Unit").select_option("years")
    page.get_by_label("to confirm").fill("yes")
    assert_incomplete(page)
    page.get_by_label("to confirm").fill("compliance")
    confirm(page, "Save")
    press(page, "Set default retention")
    page.get_by_role("combobox", name="Retention").select_option("")
    assert_refused(page, "Save", "Only an admin key")
    assert client.bucket(bucket).default_retention == DefaultRetention(mode="compliance", years=1)


def test_rules_made_over_s3_are_shown_and_survive_edits(page, s3, client, bucket, enter):  # noqa: F811
    wanted = {"Prefix": HOSTILE, "Tags": [{"Key": "__proto__", "Value": "a b"}], "ObjectSizeGreaterThan": 0}
    rule = {
        "ID": HOSTILE,
        "Status": "Disabled",
        "Filter": {"And": wanted | {"ObjectSizeLessThan": 5000}},
        "Expiration": {"Date": datetime(2090, 1, 31, tzinfo=UTC)},
    }
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    enter("write", view="settings")
    row = page.get_by_role("row").filter(has_text=HOSTILE)
    for words in "disabled", "__proto__ = a b", "than 0 bytes", "than 5,000 bytes", "from 2090-01-31":
        expect(row).to_contain_text(words)
    unseen = LifecycleRule(id="unseen", upload_days=2)
    client.set_lifecycle(bucket, [*client.lifecycle(bucket), unseen])

    press(page, "Add rule")
    assert_refused(page, "Add", "does nothing")
    page.get_by_label("Name").fill("logs")
    page.get_by_label("Delete objects after").fill("7")
    expect(page.locator("dialog div.notice")).to_contain_text(re.compile("The whole bucket.*gone for good"))
    page.get_by_label("Prefix").fill("logs/")
    page.get_by_label("versions to keep").fill("3")
    confirm(page, "Add")
    added = LifecycleRule(id="logs", prefix="logs/", expire_days=7, noncurrent_kept=3)
    assert client.lifecycle(bucket)[1:] == [unseen, added]
    for name in "logs", "unseen":
        press(page, f"Remove {name}")
        confirm(page, "Remove")
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [rule]
    press(page, f"Remove {HOSTILE}")
    assert_text_only_and_narrow(page)
    confirm(page, "Remove")
    assert client.lifecycle(bucket) == []


def test_deleted_objects_and_folders_are_shown_and_undeleted(page, client, versioned, enter):
    for key in "gone/a", "kept/a", "kept/b", HOSTILE:
        client.put(versioned, key, b"data")
    for key in "gone/a", "kept/b":
        client.delete(versioned, key)
    enter("write")
    press(page, f"Delete {HOSTILE}")
    expect(page.get_by_role("dialog")).to_contain_text("you can undelete it")
    confirm(page, "Delete")
    expect(page.locator(".entry")).to_have_text(["kept/"])

    page.get_by_role("switch", name="Show deleted").press("Space")
    expect(page.locator(".entry")).to_have_text(["gone/ deleted", "kept/", f"{HOSTILE} deleted"])
    expect(page.get_by_role("switch")).to_be_focused()
    assert_text_only_and_narrow(page)
    page.get_by_role("link", name="gone/").click()
    press(page, "Undelete gone/a")
    expect(page.locator(".entry")).to_have_text(["a"])
    assert client.get(versioned, "gone/a") == b"data"
    page.get_by_role("link", name=versioned).click()
    expect(page.locator(".entry")).to_have_text(["gone/", "kept/", f"{HOSTILE} deleted"])


def test_a_delete_promises_no_undelete_once_versioning_is_suspended(page, client, bucket, enter):
    client.put(bucket, "key", b"older than versioning")
    client.set_versioning(bucket, True)
    enter("write")
    press(page, "Delete key")
    client.set_versioning(bucket, False)
    assert_refused(page, "Delete", "suspended meanwhile")
    assert client.get(bucket, "key") == b"older than versioning"
    page.reload()
    press(page, "Delete key")
    expect(page.get_by_role("dialog")).to_contain_text("gone for good")
    confirm(page, "Delete")
    page.get_by_role("switch").check()
    press(page, "Undelete key")
    expect(page.get_by_text("No version of key is left")).to_be_visible()


def test_a_folder_passes_over_a_keys_many_versions_and_is_paged(page, s3, client, versioned, enter):  # noqa: F811
    others = [f"z{n:03}" for n in range(205)]
    for keys in 650 * ["many"], others:
        s3.delete_objects(Bucket=versioned, Delete={"Objects": [{"Key": key} for key in keys]})
    assert len(ids(client, versioned, "many")) == 650
    asked = []
    page.on("request", lambda request: "/versions?" in request.url and asked.append(request.url))
    enter("read", deleted=1)
    expect(page.locator(".entry bdi")).to_have_text(["many", *others[:199]])
    assert len(asked) == 2
    page.get_by_role("link", name="Next page").click()
    expect(page.locator(".entry bdi")).to_have_text(others[199:])
    expect(page.get_by_role("link", name="Next page")).to_have_count(0)


def test_an_objects_versions_are_paged_read_and_deleted(page, client, versioned, enter):
    key = f"a/../{HOSTILE} ?#"
    for n in range(26):
        client.put(versioned, key, b"draft %d" % n, content_type="text/html")
    client.put(versioned, f"{key}2", b"another object")
    enter("write", key=key)
    press(page, "Delete")
    confirm(page, "Delete")
    expect(page.get_by_text("This object is deleted")).to_be_visible()
    marker, newest, *_, oldest = listed = ids(client, versioned, key)
    expect(page.locator(".versions small")).to_have_text(listed[:25])
    expect(page.get_by_role("row").filter(has_text=marker)).to_contain_text("delete marker")
    assert_text_only_and_narrow(page)

    page.get_by_role("link", name="Older versions").click()
    expect(page.locator(".versions small")).to_have_text(listed[25:])
    assert download(page, f"version {oldest}").path().read_bytes() == b"draft 0"
    with page.context.expect_page() as opened:
        press(page, f"Open version {oldest}")
    expect(opened.value.locator("body")).to_have_text("draft 0")
    assert opened.value.evaluate("[origin, opener]") == ["null", None]
    opened.value.close()

    page.get_by_role("link", name="Newest versions").click()
    expect(page.locator(".versions small")).to_have_text(listed[:25])
    press(page, "Undelete")
    expect(page.get_by_role("heading", name="Where its chunks are")).to_be_visible()
    press(page, f"Delete version {newest}")
    confirm(page, "Delete for good")
    expect(page.locator(".versions small")).to_have_text(listed[2:])
    assert client.get(versioned, key) == b"draft 24"


def test_an_admin_locks_a_version_and_gets_past_governance(page, client, versioned, enter):
    client.set_object_lock(versioned)
    old, new = (client.put(versioned, "key", data).version_id for data in (b"old", b"new"))
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(days=2)
    enter("admin", key="key")
    press(page, f"Lock version {old}")
    page.get_by_role("combobox", name="Retention").select_option("governance")
    page.get_by_label("Until").first.fill(local(until))
    page.get_by_role("checkbox", name="Legal hold").check()
    confirm(page, "Save")
    locked = client.stat(versioned, "key", version_id=old)
    assert (locked.retention, locked.legal_hold) == (Retention(mode="governance", until=until), True)

    press(page, f"Delete version {old}")
    assert_refused(page, "Delete for good", "under a legal hold")
    confirm(page, "Cancel")
    press(page, f"Lock version {old}")
    page.get_by_role("checkbox", name="Legal hold").uncheck()
    confirm(page, "Save")
    press(page, f"Delete version {old}")
    assert_refused(page, "Delete for good", "locked in governance mode")
    page.get_by_role("checkbox", name="Bypass").check()
    confirm(page, "Delete for good")
    assert ids(client, versioned, "key") == [new]

    press(page, f"Lock version {new}")
    page.get_by_role("combobox", name="Retention").select_option("compliance")
    page.get_by_label("Until").first.fill(local(until))
    assert_incomplete(page)
    page.get_by_label("to confirm").fill("compliance")
    confirm(page, "Save")
    press(page, f"Delete version {new}")
    assert_refused(page, "Delete for good", "No key gets past that")
    expect(page.get_by_role("checkbox", name="Bypass")).to_have_count(0)


def test_a_writers_legal_hold_leaves_the_retention_as_it_is(page, client, versioned, enter):
    client.set_object_lock(versioned)
    version = client.put(versioned, "key", b"data").version_id
    retention = Retention(mode="governance", until=datetime(2090, 1, 31, 12, 0, 0, 500_000, UTC))
    client.set_retention(versioned, "key", retention)
    enter("write", key="key")
    press(page, f"Lock version {version}")
    page.get_by_role("checkbox", name="Legal hold").check()
    expect(page.get_by_role("checkbox", name="Bypass")).to_have_count(0)
    confirm(page, "Save")
    locked = client.stat(versioned, "key")
    assert (locked.retention, locked.legal_hold) == (retention, True)
    press(page, f"Lock version {version}")
    expect(page.get_by_role("checkbox", name="Legal hold")).to_be_disabled()


def test_a_folder_is_restored_only_after_its_preview(page, client, versioned, enter):
    good = client.put(versioned, "docs/plan", b"good")
    then = good.modified.replace(microsecond=0) + timedelta(seconds=1)
    enter("write", prefix="docs/")
    wait_for(lambda: time.time() > then.timestamp())  # The field counts whole seconds.
    for key in "docs/plan", f"docs/{HOSTILE}", "docs2":
        client.put(versioned, key, b"bad")

    press(page, "Restore to a time")
    page.get_by_role("dialog").locator("input").fill(local(then))
    press(page, "Preview")
    expect(page.locator(".changes strong")).to_have_text([re.compile("^Put back.*: 1"), re.compile("^Hidden.*: 1")])
    expect(page.locator(".changes li")).to_have_text(["docs/plan", f"docs/{HOSTILE}"])
    assert_text_only_and_narrow(page)
    assert client.get(versioned, "docs/plan") == b"bad"
    press(page, "Restore")
    expect(page.get_by_text("The restore changed 2 objects")).to_be_visible()
    confirm(page, "Done")
    expect(page.locator(".entry")).to_have_text(["plan"])
    assert [client.get(versioned, key) for key in ("docs/plan", "docs2")] == [b"good", b"bad"]


def test_a_reader_sees_everything_and_is_offered_no_change(page, client, versioned, enter):
    client.set_object_lock(versioned, DefaultRetention(mode="governance", days=1))
    client.set_lifecycle(versioned, [LifecycleRule(id="old", noncurrent_days=30)])
    version = client.put(versioned, "key", b"data").version_id
    client.delete(versioned, "key")
    buttons = page.get_by_role("main").get_by_role("button")
    enter("read", view="settings")
    expect(page.get_by_text("1 day in governance mode")).to_be_visible()
    expect(page.get_by_text("Removes noncurrent versions after 30 days")).to_be_visible()
    expect(buttons).to_have_count(0)

    page.get_by_role("link", name=versioned).click()
    page.get_by_role("switch").check()
    expect(page.locator(".entry")).to_have_text(["key deleted"])
    expect(buttons).to_have_count(0)
    page.locator(".entry").click()
    expect(page.get_by_text("governance until")).to_be_visible()
    assert [button.get_attribute("title") for button in buttons.all()] == ["Open", "Download"]
    assert download(page, f"version {version}").path().read_bytes() == b"data"
