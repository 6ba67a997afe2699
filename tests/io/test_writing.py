import errno
import os

import pytest

import pcsg_jax as pcsg
from pcsg_jax.io.writing import FileKind, OverwriteRule

KIND = FileKind("a greeting", ".csv", lambda path: path.read_text().startswith("hello"))


@pytest.mark.parametrize(
    ("content", "force"), [(None, False), ("", False), ("hello 1", False), ("mine", True)]
)
def test_what_may_be_replaced(content, force, tmp_path):
    path = tmp_path / "out.csv"
    if content is not None:
        path.write_text(content)
    OverwriteRule(force).write(path, KIND, b"hello 2")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["hello 2"]


@pytest.mark.parametrize("content", [b"mine", b"\xff\xfe\x00"])
def test_any_other_file_needs_force(content, tmp_path):
    (path := tmp_path / "out.csv").write_bytes(content)
    with pytest.raises(pcsg.StoreError, match=r"is not a greeting.*--force"):
        OverwriteRule().write(path, KIND, b"hello")
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", ["in/log.csv", "in/../in/log.csv", "soft.csv", "hard.csv"])
def test_an_input_is_never_replaced_under_any_name(name, tmp_path):
    (log := tmp_path / "in" / "log.csv").parent.mkdir()
    log.write_text("hello 1")
    (tmp_path / "soft.csv").symlink_to(log)
    (tmp_path / "hard.csv").hardlink_to(log)
    with pytest.raises(pcsg.StoreError, match="overwrite the input"):
        OverwriteRule(True, [log]).write(tmp_path / name, KIND, b"hello 2")
    assert log.read_text() == "hello 1"


def test_a_name_must_not_promise_another_format(tmp_path):
    with pytest.raises(pcsg.StoreError, match=r"real \.XLSX file\. End its name in \.csv"):
        OverwriteRule(True).write(tmp_path / "out.XLSX", KIND, b"hello")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (path := tmp_path / "out.csv").write_text("hello 1")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pcsg.StoreError, match="No space left"):
        OverwriteRule().write(path, KIND, b"hello 2")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["hello 1"]


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (target := tmp_path / "target.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(target)
    OverwriteRule().write(link, KIND, b"hello")
    assert link.is_symlink() and target.read_text() == "hello"
    assert target.stat().st_mode & 0o777 == 0o600
