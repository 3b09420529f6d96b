"""A save that fails leaves the old file as it was, and one that works changes only its content."""

import errno
import io
import os
import signal
import stat
from contextlib import contextmanager

import pytest

import bcell

resource = pytest.importorskip("resource")
EARLIER = b"an earlier fit " * 200


@pytest.fixture(scope="module")
def fit():
    lead = bcell.datasets.load_metals()["lead"][:300]
    return bcell.BoxCoxElliptical(lead, family="normal", lmbda=0).fit()


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "fit.pickle"
    path.write_bytes(EARLIER)
    return path


@contextmanager
def full_disk():
    """Let no file grow beyond 1000 bytes, and expect the error."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    with pytest.raises(OSError, match="too large") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            yield caught
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)


def raising(error):
    def fail(*_):
        raise error

    return fail


def test_a_full_disk(fit, path):
    for target in path, path.with_name("new.pickle"):
        with full_disk() as caught:
            fit.save(target)
        assert caught.value.filename == str(target)
    assert path.read_bytes() == EARLIER
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupt(fit, path, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == EARLIER
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_can_be_written_but_not_replaced(fit, path, monkeypatch):
    monkeypatch.setattr(os, "open", closed_folder(os.open))
    with full_disk():
        fit.save(path)
    assert path.read_bytes() == EARLIER
    path.write_bytes(EARLIER * 100)
    fit.save(path)
    fit.save(content := io.BytesIO())
    assert path.read_bytes() == content.getvalue()


def closed_folder(open_file):
    def refuse_new_files(path, flags, *mode):
        if flags & os.O_CREAT:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_file(path, flags, *mode)

    return refuse_new_files


def test_links_and_permissions_stay(fit, path):
    path.chmod(0o640)
    os.utime(path, (0, 0))
    link = path.with_name("latest")
    link.symlink_to(path.name)
    fit.save(link)
    assert link.is_symlink()
    assert bcell.load(path).llf == fit.llf
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert path.stat().st_mtime > 0


def test_a_new_file_follows_the_umask_and_may_have_the_longest_name(fit, tmp_path):
    path = tmp_path / ("x" * 255)
    umask = os.umask(0o027)
    try:
        fit.save(path)
    finally:
        os.umask(umask)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_read_only_file_is_not_replaced(fit, path):
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("this user may write any file")
    with pytest.raises(PermissionError):
        fit.save(path)
    assert path.read_bytes() == EARLIER


def test_a_pipe_stays_a_pipe(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit.save(pipe, remove_data=True)
        assert bcell.load(reader).llf == fit.llf
    assert pipe.is_fifo()


def test_a_short_write_to_an_open_file_is_an_error(fit, path):
    with path.open("wb", buffering=0) as file, full_disk():
        fit.save(file)


def test_errors_name_the_users_path(fit, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent/fit\.pickle"):
        fit.save(tmp_path / "absent" / "fit.pickle")
    with pytest.raises(IsADirectoryError):
        fit.save(tmp_path)
