"""Writing a file so that nothing is lost."""

import errno
import os
import shutil
import stat
import uuid
from pathlib import Path

from ngme.errors import StorageError

_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")  # which may stand for a file that the shell holds open


def check_writable(path: str | os.PathLike[str]) -> None:
    """Before the work whose result goes there."""
    target = Path(path).expanduser()
    try:
        mode = target.stat().st_mode
        if not (mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) and os.access(target, os.W_OK)):
            raise PermissionError(errno.EACCES, "it is read-only")
    except (FileNotFoundError, NotADirectoryError):
        if not target.resolve().parent.is_dir():
            raise StorageError(f"cannot write {path}: its folder does not exist") from None
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from error


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """The file appears whole or not at all, and an earlier one stays if anything goes wrong."""
    check_writable(path)
    target = Path(path).expanduser()
    try:
        if target.as_posix().startswith(_STREAMS) or (target.exists() and not target.is_file()):
            with open(target, "ab") as stream:
                stream.write(content)
        else:
            _replace(target.resolve(), content)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from error


def _replace(target: Path, content: bytes) -> None:
    temporary = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        if temporary.exists():
            temporary.unlink()
