import os
import stat

import pytest

import bayes_dcdp as dc
from bayes_dcdp.runtime.files import File, locked, refuse_if_locked, writable, write_together

pytestmark = pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and limits")


def mode(file):
    return stat.S_IMODE(file.stat().st_mode)


@pytest.mark.parametrize("permissions", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path, permissions):
    file, link = tmp_path / "file", tmp_path / "link"
    file.write_text("old")
    file.chmod(permissions)
    os.utime(file, (0, 0))
    link.symlink_to(file)
    write_together([File(link, b"new", private=True)])
    assert link.is_symlink() and file.read_text() == "new" and mode(file) == permissions
    assert file.stat().st_mtime > 0


def test_a_new_file_follows_the_umask_unless_it_is_private(tmp_path):
    (tmp_path / "usual").touch()
    write_together([File(tmp_path / "open", b""), File(tmp_path / "closed", b"", private=True)])
    assert mode(tmp_path / "open") == mode(tmp_path / "usual")
    assert mode(tmp_path / "closed") == 0o600


@pytest.mark.parametrize("large", ["first", "second"])
def test_a_full_disk_changes_no_file_and_leaves_none(tmp_path, full_disk, large):
    (tmp_path / "first").write_text("old")
    names = ["first", "second"]
    files = [File(tmp_path / name, bytes(5000 if name == large else 1)) for name in names]
    with full_disk(1000), pytest.raises(OSError, match=large):
        write_together(files)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"first": "old"}


def test_only_a_file_is_ever_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for target in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(dc.InputError, match="is not a file"):
            writable(target, overwrite=True)


def test_a_lock_leaves_nothing_behind(tmp_path):
    with locked(tmp_path / "a/b"), pytest.raises(dc.InputError, match="Another run"):
        refuse_if_locked(tmp_path / "a/b")
    assert tmp_path.is_dir() and not list(tmp_path.iterdir())
