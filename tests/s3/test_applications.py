"""Applications that lean on policies, ACLs, encryption and forms, at their defaults but for endpoint and keys."""

import json
import os
import shutil
import subprocess
import sys
import threading
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import pytest
from django.conf import settings
from django.core.files.base import ContentFile
from playwright.sync_api import sync_playwright
from storages.backends.s3 import S3Storage

from tests.harness import MIB, random_bytes
from tests.s3.clients import PART, connect, keys_in, read, refused, send

pytestmark = pytest.mark.slow

PATIENCE_MS = 60_000


@pytest.fixture
def writer(shared_cluster, bucket):
    """A plain `write` key to the test's bucket."""
    return shared_cluster.client.create_key("write", buckets=[bucket])


def allowing(bucket, action, principal):
    statement = {"Effect": "Allow", "Principal": principal, "Action": action, "Resource": f"arn:aws:s3:::{bucket}/*"}
    return {"Version": "2012-10-17", "Statement": [statement]}


def let_publish(s3, bucket, key):
    policy = allowing(bucket, "s3:PutObjectAcl", {"AWS": key.access_key})
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps(policy))


def is_on_disk(cluster, data):
    """Whether a chunk holds any of these samples as it is. There are several, since a chunk's frames may cut one."""
    samples = [data[start : start + 32] for start in range(0, len(data) - 32, len(data) // 8)]
    chunks = (path.read_bytes() for node in cluster.nodes for path in node.chunk_files().values())
    return any(sample in chunk for chunk in chunks for sample in samples)


@pytest.fixture
def play(tmp_path):
    """Runs tasks of one module on this machine. They are given by name, and so are their results."""
    if shutil.which("ansible-playbook") is None:
        pytest.skip("Ansible isn't installed.")

    def play(cluster, key, module, **tasks):
        where = {"endpoint_url": cluster.endpoint, "access_key": key.access_key, "secret_key": key.secret_key}
        steps = [{"name": name, f"amazon.aws.{module}": where | arguments} for name, arguments in tasks.items()]
        book = {"hosts": "all", "gather_facts": False, "vars": {"ansible_python_interpreter": sys.executable}}
        (path := tmp_path / "playbook.json").write_text(json.dumps([book | {"tasks": steps}]))
        (config := tmp_path / "ansible.cfg").write_text(
            f"[defaults]\nstdout_callback = ansible.posix.json\nremote_tmp = {tmp_path}/remote\n"
            "[connection]\npipelining = true\n"
        )
        own = {"ANSIBLE_CONFIG": str(config), "ANSIBLE_HOME": str(tmp_path / "ansible"), "LC_ALL": "C.UTF-8"}
        done = subprocess.run(
            ["ansible-playbook", "--inventory", "127.0.0.1,", "--connection", "local", path],
            env=os.environ | own | {"AWS_ENDPOINT_URL": cluster.endpoint},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr
        ran = json.loads(done.stdout)["plays"][0]["tasks"]
        results = {task["task"]["name"]: task["hosts"]["127.0.0.1"] for task in ran}
        # The modules make do with a warning when a store answers 501.
        assert "not implemented" not in json.dumps(results).lower() + done.stderr.lower()
        return results

    return play


def changed(results):
    return [name for name, result in results.items() if result["changed"]]


def test_ansible_stores_encrypted_objects_with_a_write_key(make_cluster, play, tmp_path):
    cluster, data, bucket = make_cluster(nodes=4, k=2), random_bytes(9 * MIB), "releases"  # So it goes in parts.
    cluster.client.create_bucket(bucket)
    writer = cluster.client.create_key("write", buckets=[bucket])
    source, target, note = tmp_path / "source", tmp_path / "target", random_bytes(500).hex()
    source.write_bytes(data)
    tasks = {
        "put": {"mode": "put", "object": "app.tar", "src": str(source)},
        "put_text": {"mode": "put", "object": "note", "content": note, "tags": {"stage": "beta"}},
        "copy": {"mode": "copy", "object": "copy", "copy_src": {"bucket": bucket, "object": "note"}},
        "get": {"mode": "get", "object": "app.tar", "dest": str(target)},
        "list": {"mode": "list"},
    }
    tasks = {name: task | {"bucket": bucket} for name, task in tasks.items()}
    first = play(cluster, writer, "s3_object", **tasks, link={"mode": "geturl", "bucket": bucket, "object": "note"})
    assert {"put", "put_text", "copy", "get"} <= set(changed(first))
    assert (first["list"]["s3_keys"], target.read_bytes()) == (["app.tar", "copy", "note"], data)
    assert send("GET", first["link"]["url"]).body == note.encode()

    assert {cluster.client.stat(bucket, key).encryption for key in first["list"]["s3_keys"]} == {"master-key"}
    assert not is_on_disk(cluster, data)
    assert not is_on_disk(cluster, note.encode())
    cluster.client.put(bucket, "plain", data)
    assert is_on_disk(cluster, data)

    delete = {"mode": "delobj", "bucket": bucket, "object": "plain"}
    assert changed(play(cluster, writer, "s3_object", **tasks, delete=delete)) == ["delete"]
    assert keys_in(connect(cluster.endpoint), bucket) == ["app.tar", "copy", "note"]


def test_ansible_configures_a_bucket_and_then_finds_nothing_to_do(shared_cluster, s3, bucket, play):
    name = f"{bucket}-site"
    policy = allowing(name, "s3:GetObject", "*")
    wanted = {
        "name": name,
        "policy": json.dumps(policy),
        "encryption": "AES256",
        "public_access": {"block_public_acls": True, "ignore_public_acls": True},
        "object_ownership": "BucketOwnerEnforced",
        "tags": {"team": "web"},
        "versioning": True,
        "requester_pays": False,
    }
    assert changed(play(shared_cluster, shared_cluster, "s3_bucket", make=wanted, again=wanted)) == ["make"]
    assert json.loads(s3.get_bucket_policy(Bucket=name)["Policy"]) == policy
    assert s3.get_bucket_tagging(Bucket=name)["TagSet"] == [{"Key": "team", "Value": "web"}]
    assert s3.get_public_access_block(Bucket=name)["PublicAccessBlockConfiguration"]["BlockPublicAcls"]
    stored = s3.put_object(Bucket=name, Key="index.html", Body=b"hello")
    assert (stored["ServerSideEncryption"], "VersionId" in stored) == ("AES256", True)
    assert send("GET", f"{shared_cluster.endpoint}/{name}/index.html").body == b"hello"
    with refused("AccessControlListNotSupported"):
        s3.put_object_acl(Bucket=name, Key="index.html", ACL="public-read")

    undone = {"name": name, "encryption": "none", "delete_public_access": True, "delete_object_ownership": True}
    remove = {"name": name, "state": "absent", "force": True}
    results = play(shared_cluster, shared_cluster, "s3_bucket", undo=undone, again=undone, remove=remove)
    assert changed(results) == ["undo", "remove"]
    assert name not in [each.name for each in shared_cluster.client.buckets()]


@pytest.fixture
def storage(shared_cluster, bucket, writer):
    """Makes a Django storage with these options."""
    if not settings.configured:
        settings.configure()
    where = {"endpoint_url": shared_cluster.endpoint, "bucket_name": bucket}
    return lambda **options: S3Storage(**where, access_key=writer.access_key, secret_key=writer.secret_key, **options)


@pytest.mark.parametrize("size", [1000, 9 * MIB], ids=["whole", "in parts"])
def test_django_publishes_media_once_the_policy_lets_its_key(s3, bucket, url, writer, storage, size):
    media, data = storage(default_acl="public-read", querystring_auth=False), random_bytes(size)
    with refused("AccessDenied", 403):
        media.save("photos/été.jpg", ContentFile(data))
    assert keys_in(s3, bucket) == []
    let_publish(s3, bucket, writer)
    name = media.save("photos/été.jpg", ContentFile(data))
    got = send("GET", media.url(name))
    assert (got.status, got.headers["content-type"], got.body) == (200, "image/jpeg", data)
    assert (media.listdir("photos"), media.size(name)) == (([], ["été.jpg"]), size)

    private = storage().save("invoice.pdf", ContentFile(b"private"))
    for target in url, f"{url}?list-type=2", media.url(private):
        assert send("GET", target).error == (403, "AccessDenied")
    assert send("GET", storage().url(private)).body == b"private"
    media.delete(name)
    assert (media.exists(name), send("GET", media.url(name)).status) == (False, 403)


def test_djangos_object_parameters_choose_encryption_and_a_class(s3, bucket, storage):
    chosen = {"ServerSideEncryption": "AES256", "StorageClass": "STANDARD_IA", "CacheControl": "max-age=60"}
    files, data = storage(object_parameters=chosen), random_bytes(2 * PART + 1)
    files.save("saved", ContentFile(data))
    with files.open("written", "wb") as file:  # This makes its own multipart upload.
        for start in range(0, len(data), MIB):
            file.write(data[start : start + MIB])
    for name in "saved", "written":
        assert chosen.items() <= s3.head_object(Bucket=bucket, Key=name).items()
        with files.open(name) as file:
            assert file.read() == data


@pytest.fixture
def s3cmd(shared_cluster, tmp_path):
    def s3cmd(key, *arguments, status=0, **options):
        host = urlsplit(shared_cluster.endpoint).netloc
        options |= {"host_base": host, "host_bucket": host, "use_https": False}
        options |= {"access_key": key.access_key, "secret_key": key.secret_key}
        (config := tmp_path / "s3cfg").write_text("\n".join(["[default]", *(f"{k} = {v}" for k, v in options.items())]))
        done = subprocess.run(
            [Path(sys.executable).with_name("s3cmd"), "--config", config, *arguments],
            env={name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == status, done.stderr
        # It warns, and goes on, when it has to retry or a digest differs.
        assert [line for line in done.stderr.splitlines() if "WARNING" in line and "magic" not in line] == []
        return done.stdout + done.stderr

    return s3cmd


def test_s3cmd_shares_by_acl_and_by_policy(shared_cluster, s3, bucket, url, writer, s3cmd, tmp_path):
    (page := tmp_path / "page.html").write_text("hello")
    remote = f"s3://{bucket}/page.html"

    def is_public():
        return {200: True, 403: False}[send("GET", f"{url}/page.html").status]

    assert "AccessDenied" in s3cmd(writer, "put", "--acl-public", page, remote, status=77)
    let_publish(s3, bucket, writer)
    assert f"{url}/page.html" in s3cmd(writer, "put", "--acl-public", page, remote)
    assert is_public()
    assert "*anon*: READ" in s3cmd(writer, "info", remote)
    s3cmd(writer, "setacl", "--acl-private", remote)
    assert not is_public()
    assert "*anon*" not in s3cmd(writer, "info", remote)
    s3cmd(writer, "setacl", "--acl-public", remote)
    assert is_public()
    s3cmd(writer, "setacl", "--acl-private", remote)

    (policy := tmp_path / "policy.json").write_text(json.dumps(allowing(bucket, "s3:GetObject", "*")))
    assert "AccessDenied" in s3cmd(writer, "setpolicy", policy, f"s3://{bucket}", status=77)
    s3cmd(shared_cluster, "setpolicy", policy, f"s3://{bucket}")
    assert is_public()
    described = s3cmd(shared_cluster, "info", f"s3://{bucket}")
    assert "s3:GetObject" in described
    assert "BucketOwner" in described
    s3cmd(shared_cluster, "delpolicy", f"s3://{bucket}")
    assert not is_public()


def test_s3cmd_puts_copies_and_syncs_with_encryption_and_a_class(s3, bucket, writer, s3cmd, tmp_path):
    files = {"a+b c": b"small", "deep/日本語": random_bytes(300_000), "large": random_bytes(16 * MIB)}
    source, target, remote = tmp_path / "source", tmp_path / "target", f"s3://{bucket}"
    for name, data in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(data)
    options = "--server-side-encryption", "--storage-class=STANDARD_IA"
    s3cmd(writer, "put", *options, source / "large", f"{remote}/put")
    s3cmd(writer, "cp", *options, f"{remote}/put", f"{remote}/copied")
    s3cmd(writer, "cp", *options, f"{remote}/put", f"{remote}/copied-in-parts", multipart_copy_chunk_size_mb=6)
    s3cmd(writer, "sync", *options, f"{source}/", f"{remote}/tree/")
    for key in "put", "copied", "copied-in-parts", "tree/large":
        got = s3.get_object(Bucket=bucket, Key=key)
        assert (got["ServerSideEncryption"], got["StorageClass"]) == ("AES256", "STANDARD_IA"), key
        assert got["Body"].read() == files["large"]
    for key, count in ("put", 2), ("copied-in-parts", 3):
        assert s3.head_object(Bucket=bucket, Key=key, PartNumber=1)["PartsCount"] == count
    described = s3cmd(writer, "info", f"{remote}/put")
    assert "AES256" in described
    assert "STANDARD_IA" in described

    assert s3cmd(writer, "sync", *options, f"{source}/", f"{remote}/tree/") == ""
    s3cmd(writer, "sync", f"{remote}/tree/", f"{target}/")
    assert {str(path.relative_to(target)): path.read_bytes() for path in target.rglob("*") if path.is_file()} == files


@pytest.fixture
def site():
    """An application's own origin. Every path there is an empty page."""

    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("content-type", "text/html; charset=utf-8")
            self.end_headers()
            self.wfile.write(b"<!doctype html><body>")

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=flags).new_page()
        page.set_default_timeout(PATIENCE_MS)
        yield page


@pytest.fixture
def show_form(shared_cluster, bucket, writer, site, page, tmp_path):
    """Opens a page of the site with a form for files of up to 6 MiB, and chooses one."""

    def show_form(name, data, version=None, **fields):
        signer = connect(shared_cluster.endpoint, writer.access_key, writer.secret_key, signature_version=version)
        conditions = [["content-length-range", 1, 6 * MIB], *({name: value} for name, value in fields.items())]
        post = signer.generate_presigned_post(bucket, "uploads/${filename}", fields, conditions)
        hidden = "".join(f'<input type=hidden name="{k}" value="{escape(v)}">' for k, v in post["fields"].items())
        page.goto(site)
        page.set_content(
            f'<form action="{post["url"]}" method=post enctype=multipart/form-data>{hidden}'
            "<input type=file name=file><input type=submit name=submit value=Upload></form>"
        )
        (tmp_path / name).write_bytes(data)
        page.set_input_files("[name=file]", tmp_path / name)

    return show_form


@pytest.mark.parametrize("version", [None, "s3v4"], ids=["default", "v4"])
def test_chromium_submits_a_form_and_is_sent_back_to_the_site(s3, bucket, site, page, show_form, version):
    name, data = "Übersicht 日本語 1+1.png", random_bytes(5 * MIB)
    show_form(name, data, version, success_action_redirect=f"{site}/done?album=7")
    page.click("[name=submit]")
    page.wait_for_url(f"{site}/done?*")
    key = f"uploads/{name}"
    etag = s3.head_object(Bucket=bucket, Key=key)["ETag"]
    assert dict(parse_qsl(urlsplit(page.url).query)) == {"album": "7", "bucket": bucket, "key": key, "etag": etag}
    assert read(s3, bucket, key) == data


@pytest.mark.parametrize("size", [6 * MIB + 1, 40 * MIB], ids=["just", "far"])
def test_chromium_shows_why_a_file_that_is_too_large_is_refused(s3, bucket, url, site, page, show_form, size):
    show_form("large.png", random_bytes(size), success_action_redirect=f"{site}/done")
    with page.expect_response(url) as answered:
        page.click("[name=submit]")
    assert answered.value.status == 400
    page.wait_for_url(url)
    assert "EntityTooLarge" in page.content()
    assert keys_in(s3, bucket) == []


def test_a_script_of_another_origin_posts_form_data_under_a_cors_rule(s3, bucket, site, page, show_form):
    post = """async () => {
        const form = document.forms[0];
        try {
            const reply = await fetch(form.action, {method: "POST", body: new FormData(form)});
            return [reply.status, reply.headers.get("etag"), await reply.text()];
        } catch (error) {
            return error.name;
        }
    }"""
    show_form("unseen.png", b"data")
    assert page.evaluate(post) == "TypeError"  # It needs no preflight, so it is sent, but its reply is withheld.

    rule = {"AllowedOrigins": [site], "AllowedMethods": ["POST"], "ExposeHeaders": ["ETag"]}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    show_form("é.png", data := random_bytes(3 * MIB), "s3v4", success_action_status="201")
    status, etag, text = page.evaluate(post)
    assert (status, etag) == (201, s3.head_object(Bucket=bucket, Key="uploads/é.png")["ETag"])
    assert "<Key>uploads/é.png</Key>" in text
    assert read(s3, bucket, "uploads/é.png") == data

    show_form("large.png", random_bytes(20 * MIB))
    status, _, text = page.evaluate(post)
    assert (status, "<Code>EntityTooLarge</Code>" in text) == (400, True)
