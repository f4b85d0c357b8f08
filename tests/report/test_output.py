import os
import sys

import pytest

from krcd import FileError
from krcd.output import check_writable, write_whole

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links, modes and pipes")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_text("old")
    return tmp_path / "old"


def test_text_is_written_as_utf8_and_nothing_else_is_left(old):
    check_writable("new")
    write_whole(old, "血圧\n")
    assert old.read_bytes() == "血圧\n".encode()
    assert os.listdir() == ["old"]


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(28, "No space left"), FileError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_midway_leaves_the_old_file(old, monkeypatch, fault, raised):
    def fail(_):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_whole(old, "new")
    assert (old.read_text(), os.listdir()) == ("old", ["old"])


@pytest.mark.parametrize(
    "path", ["", ".", "new/", "absent/new", "old/new", "a\0b", "x" * 300, None], ids=ascii
)
def test_a_path_that_cannot_be_written_is_refused(old, path):
    with pytest.raises(FileError):
        check_writable(path)
    assert os.listdir() == ["old"]


def test_a_read_only_file_is_refused(old, monkeypatch):
    # Root may write anything, so a mode would not do.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(FileError, match="read-only"):
        write_whole(old, "new")


@posix
def test_a_link_and_the_permissions_survive(old):
    old.chmod(0o640)
    os.symlink("old", "link")
    write_whole("link", "new")
    assert os.path.islink("link")
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("new", 0o640)


@posix
def test_a_named_pipe_is_not_replaced():
    os.mkfifo("pipe")
    with pytest.raises(FileError, match="not an ordinary file"):
        write_whole("pipe", "new")


@posix
@pytest.mark.parametrize("alias", ["old", "./old", "absent/../old", "soft", "hard", "here/old"])
def test_a_spared_file_is_known_under_any_name(old, alias):
    os.symlink("old", "soft")
    os.symlink(".", "here")
    os.link("old", "hard")
    with old.open() as opened:
        for spared in (old, opened.fileno()):
            with pytest.raises(FileError, match="it is the input"):
                check_writable(alias, {"the input": spared})
