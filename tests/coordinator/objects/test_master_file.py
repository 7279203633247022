import base64

import pytest

from zigzag_coordinator.errors import MasterKeyError
from zigzag_coordinator.objects.encryption import master_file

KEY = bytes(range(32))
LINE = base64.b64encode(KEY).decode()


def test_a_new_file_is_private_and_is_never_replaced(tmp_path):
    path = tmp_path / "folder" / "key"
    assert master_file.create_if_absent(path)
    [first] = master_file.read(path)
    assert not master_file.create_if_absent(path)
    master_file.add_key(path)
    newer, older = master_file.read(path)
    assert (older, newer != first, path.stat().st_mode & 0o777) == (first, True, 0o600)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [LINE, f"# note\r\n\r\n  {LINE}  # mine\r\n"])
def test_a_file_that_a_person_has_saved_is_read_and_kept(tmp_path, text, encoding):
    (path := tmp_path / "key").write_bytes(text.encode(encoding))
    (link := tmp_path / "link").symlink_to(path)
    assert master_file.read(link) == [KEY]
    master_file.add_key(link)
    assert master_file.read(path)[1:] == [KEY]


@pytest.mark.parametrize("raw", [b"", b"# nothing", LINE[:-4].encode(), b"\xff\x00", f"{LINE}\nsecret!".encode()])
def test_a_bad_file_is_refused_unchanged_and_unquoted(tmp_path, raw):
    (path := tmp_path / "key").write_bytes(raw)
    for use in master_file.read, master_file.add_key:
        with pytest.raises(MasterKeyError, match=str(path)) as caught:
            use(path)
        assert LINE[:8] not in str(caught.value)
    assert (master_file.create_if_absent(path), path.read_bytes()) == (False, raw)
