from zigzag_node.storage.identity import FILE_NAME, Identity


def test_a_start_drops_the_draft_that_a_killed_process_left(tmp_path):
    identity = Identity.load_or_create(tmp_path, "name")
    (tmp_path / f"{FILE_NAME}.123.new").write_text("{")
    assert Identity.load_or_create(tmp_path, "name") == identity
    assert [path.name for path in tmp_path.iterdir()] == [FILE_NAME]
