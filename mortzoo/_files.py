"""Writing a file so that a failure leaves the earlier one whole."""

import os
import secrets
import shutil
from pathlib import Path

from mortzoo._errors import InputError


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}.part")


def _resolve(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is {'a folder' if target.is_dir() else 'not a file'}.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")
    return target


def check_writable(path: str | os.PathLike[str]) -> None:
    """Fail now, before any long work, if `path` cannot be written."""
    try:
        scratch = _scratch_beside(_resolve(path))
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Put `content` at `path` in one step, or leave everything as it was."""
    check_writable(path)
    target = _resolve(path)
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Any earlier file is unchanged.") from error
    finally:
        scratch.unlink(missing_ok=True)
