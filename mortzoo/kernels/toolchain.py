"""The C++ compiler: its flags, and what happens when it is missing or fails.

No trial is compiled. The first kernel that fails to build gives the compiler up, for this process and its workers.
"""

import multiprocessing
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO, cast

import pytensor

from mortzoo.kernels.caches import advise, pytensor_setting, set_pytensor_flag

#: Apple's clang defaults to C++98. The GNU dialect is the one in which MinGW defines M_PI.
STANDARD = "-std=gnu++17"
#: A user's own flags come after ours, and would win.
OLD_STANDARDS = [f"-std={dialect}++{year}" for dialect in ("c", "gnu") for year in ("98", "03")]
_INSTALL = {
    "darwin": "run `xcode-select --install`",
    "win32": "use a conda environment and run `conda install -c conda-forge gxx`",
    "linux": "install g++ and Python's headers, as with `sudo apt install g++ python3-dev`",
}
_SECONDS_BETWEEN_ADVICE = 3600
# Whoever switches the compiler off on purpose needs no advice.
_MISSING = not pytensor.config.cxx and pytensor_setting("cxx") is None
_lock = threading.RLock()


def has_compiler() -> bool:
    return bool(pytensor.config.cxx)


def compile_flags(system: str, machine: str, version: str) -> list[str]:
    """For a system as `sys.platform` names it, a processor, and the first line of the compiler's `--version`."""
    # These let loops vectorise while NaN and infinity keep their meaning, unlike -ffast-math.
    flags = [STANDARD, "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
    flags.append("-g0")  # PyTensor asks for debugging symbols, which take a quarter of the compiler's time
    if machine == "x86_64":
        flags.append("-mprefer-vector-width=512")
    if system == "win32" and machine == "AMD64" and "clang" not in version:
        # GCC spills AVX registers as if Windows aligned its stack to 32 bytes, which crashes (GCC bug 54412).
        flags.append("-Wa,-muse-unaligned-vector-move")
    return flags


def built[Result](build: Callable[[], Result]) -> Result | None:
    """What `build` makes with the compiler, or None if there is none that works."""
    with _lock:
        if not has_compiler():
            return None
        try:
            with _quiet_if_it_fails():
                return build()
        except Exception as error:  # it may fail to start, to compile, to write, to link or to load
            pytensor.config.cxx = ""
            if isinstance(error, TimeoutError):
                remedy = "end that process or wait for it, and then start this one again"
                _fall_back("Another process has long held the lock on PyTensor's cache", remedy)
            else:
                _fall_back(f"The C++ compiler failed ({_cause(error)})")
            return None


@contextmanager
def building_meanwhile(build: Callable[[], object]) -> Iterator[None]:
    """Let the compiler fill its cache on another core. A failure is left for `built` to meet again, and to report."""

    def attempt() -> None:
        with _lock, suppress(Exception), _quiet_if_it_fails():
            if has_compiler():
                build()

    with ThreadPoolExecutor(1) as background:
        background.submit(attempt)
        yield


@contextmanager
def _quiet_if_it_fails() -> Iterator[None]:
    """PyTensor prints pages before it raises."""
    out, errors = _Holding(sys.stdout), _Holding(sys.stderr)
    try:
        with redirect_stdout(cast(TextIO, out)), redirect_stderr(cast(TextIO, errors)):
            yield
    finally:
        out.thread = errors.thread = None  # a library that was imported meanwhile may have kept them
    for stream in (out, errors):
        if stream.held:
            stream.write(stream.held)


class _Holding:
    """A stream that holds back what one thread writes."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self.held = stream, ""
        self.thread: int | None = threading.get_ident()

    def write(self, text: str) -> int:
        if threading.get_ident() == self.thread:
            self.held += text
        elif self._stream:  # a program without a console has none
            self._stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@cache
def note_if_missing() -> None:
    if _MISSING:
        _fall_back("No C++ compiler was found")


def _cause(error: Exception) -> str:
    """The compiler's first complaint, or else the start of the exception's."""
    text = str(error.args[0]) if error.args and isinstance(error.args[0], str) else str(error)
    complaint = re.search(r"error: (.+)", text)
    line = complaint[1] if complaint else text.strip().partition("\n")[0]
    return line.strip(" :")[:120].encode("ascii", "replace").decode() or type(error).__name__


def _fall_back(fault: str, remedy: str | None = None) -> None:
    set_pytensor_flag("cxx", "")
    if _first_to_say():
        advise(
            f"{fault}, so Numba is used, which is slower and takes a while to start the first time. "
            f"For full speed, {remedy or _INSTALL.get(sys.platform, 'install g++ or clang++')}."
        )


def _first_to_say() -> bool:
    """Workers that start together all meet the same fault. The one that leaves a mark for their parent speaks."""
    parent, marks = multiprocessing.parent_process(), _marks()
    with suppress(OSError):
        marks.mkdir(parents=True, exist_ok=True)
        for mark in marks.iterdir():
            if time.time() - mark.stat().st_mtime > _SECONDS_BETWEEN_ADVICE:  # process numbers are reused
                mark.unlink()
    try:
        (marks / str(parent.pid if parent else os.getpid())).touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True


def _marks() -> Path:
    return pytensor.config.base_compiledir / "mortzoo" / "advised"
