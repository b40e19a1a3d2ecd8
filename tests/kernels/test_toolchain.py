"""Other machines' compilers, imitated by scripts around this one's. `scripts/check_compilers.py` goes further."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytensor
import pytest
from filelock import FileLock
from pytensor.compile.compilelock import lock_ctx

from mortzoo import kernels
from mortzoo.kernels import toolchain
from mortzoo.kernels.bessel_counts import BesselCounts
from mortzoo.kernels.kernel import has_compiler

pytestmark = pytest.mark.skipif(not has_compiler() or os.name == "nt", reason="needs a compiler and a shell")

INPUTS = [2.0, 0.5], [30.0, 900.0], [0.3, 0.8]
FAULTS = {
    "headless": 'for a; do shift; case "$a" in -I*) ;; *) set -- "$@" "$a";; esac; done; exec {cxx} "$@"',
    "failing": "echo 'xcrun: error: invalid active developer path' >&2; exit 1",
    "idle": "exit 0",
}
FIT = """
import mortzoo as mz
data = mz.simulate(population=300_000, ages=range(80, 90), years=range(2000, 2012), seed=3)
converged = mz.fit(mz.LeeCarter(), data, seed=1, progress=False).diagnostics.converged
import pytensor
print(converged, bool(pytensor.config.cxx))
"""


def compiler(folder, script):
    path = folder / "g++"
    path.write_text(f"#!/bin/sh\n{script.format(cxx=pytensor.config.cxx)}\n")
    path.chmod(0o755)
    return str(path)


def counts():
    bound = BesselCounts().bind(*INPUTS)
    bound.run()
    return bound.outputs[0][0].tolist()


@pytest.fixture
def use(tmp_path, monkeypatch):
    """A function that makes a script the compiler, until the test ends."""
    counts()  # PyTensor learns the processor's flags once, and should do so from the real compiler
    monkeypatch.setenv("PYTENSOR_FLAGS", os.environ.get("PYTENSOR_FLAGS", ""))
    monkeypatch.setattr(toolchain, "_marks", lambda: tmp_path / "marks")
    with pytensor.config.change_flags(cxx=pytensor.config.cxx, gcc__cxxflags=pytensor.config.gcc__cxxflags):
        yield lambda script: setattr(pytensor.config, "cxx", compiler(tmp_path, script))


def test_a_compiler_that_defaults_to_cpp98_works(use):
    expected = counts()
    use('exec {cxx} -std=gnu++98 "$@"')
    pytensor.config.gcc__cxxflags += " -std=gnu++98"
    assert (counts(), has_compiler()) == (expected, True)


@pytest.mark.parametrize(
    ("fault", "cause"), [("headless", "Python.h"), ("failing", "invalid active developer path"), ("idle", "")]
)
def test_a_broken_compiler_gives_one_line_and_the_same_result(use, capfd, caplog, fault, cause):
    expected = counts()
    use(FAULTS[fault])
    assert counts() == counts() == BesselCounts().run(*INPUTS)[0].tolist() == expected
    [line] = caplog.messages
    assert re.fullmatch(rf"mortzoo: The C\+\+ compiler failed \(.*{cause}.*\), so Numba is used.*", line)
    assert capfd.readouterr() == ("", "")
    assert toolchain.pytensor_setting("cxx") == ""  # so workers do not try it again


def test_a_lock_that_is_held_is_not_blamed_on_the_compiler(use, tmp_path, caplog):
    def build():
        with lock_ctx(tmp_path, timeout=0.05):
            return 1

    with FileLock(tmp_path / ".lock"):
        assert toolchain.built(build) is None
    [line] = caplog.messages
    assert re.search("Another process.*lock.*end that process", line)


def test_what_is_printed_during_a_sound_build_is_passed_on(capsys):
    assert toolchain.built(lambda: print("kept") or 1) == 1
    assert capsys.readouterr().out == "kept\n"


def test_a_build_in_the_background_hides_its_own_failure_and_nothing_else(capsys):
    began, spoken = threading.Event(), threading.Event()

    def build():
        print("pages of errors")
        began.set()
        spoken.wait(60)
        raise OSError

    with toolchain.building_meanwhile(build):
        assert began.wait(60)
        kept = sys.stdout
        print("meanwhile")
        spoken.set()
    print("later", file=kept)
    assert (capsys.readouterr().out, has_compiler()) == ("meanwhile\nlater\n", True)


def test_an_array_of_the_wrong_rank_never_reaches_c():
    with pytest.raises(TypeError, match="must have 1 axes, not 0"):
        BesselCounts().bind(2.0, *INPUTS[1:])


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "arm64"), ("linux", "aarch64"), ("win32", "ARM64")]
)
def test_arm_gets_no_flag_of_x86(system, machine):
    assert not [flag for flag in toolchain.compile_flags(system, machine, "g++") if flag[1] in "mW"]


def test_no_kernel_uses_a_long_which_has_32_bits_on_windows():
    for path in (Path(kernels.__file__).parent / "c").iterdir():
        code = re.sub(r"//.*|long (long|double)", "", path.read_text(encoding="utf-8"))
        assert not re.search(r"\blong\b|\bl(round|rint|abs)\b|(?<![.\w])\d+U?L\b", code), path.name


def fit_in_a_new_process(folder, **variables):
    ours = {
        key: value for key, value in os.environ.items() if key not in ("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR")
    }
    ours |= {"TMPDIR": str(folder), "MPLCONFIGDIR": str(folder)} | variables
    done = subprocess.run([sys.executable, "-c", FIT], env=ours, capture_output=True, text=True)
    return done.stdout.strip(), done.stderr.splitlines()


@pytest.mark.reproduce
def test_a_fit_without_a_sound_compiler_pays_for_numba_once_and_survives_a_damaged_cache(tmp_path):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("mortzoo/**/*.nb?")}

    cache = f"base_compiledir={tmp_path}/cache"
    broken = compiler(tmp_path, FAULTS["headless"])
    printed, [line] = fit_in_a_new_process(tmp_path, PYTENSOR_FLAGS=f"{cache},cxx={broken}")
    assert (printed, "Python.h" in line) == ("True False", True)
    first = stamps()
    assert first

    printed, [line] = fit_in_a_new_process(tmp_path, PYTENSOR_FLAGS=cache, PATH=str(tmp_path / "nothing"))
    assert (printed, "No C++ compiler was found" in line, stamps()) == ("True False", True, first)

    for path in first:
        path.write_bytes(b"damaged")
    assert fit_in_a_new_process(tmp_path, PYTENSOR_FLAGS=f"{cache},cxx=") == ("True False", [])


@pytest.mark.reproduce
def test_a_fit_keeps_its_c_when_the_home_folder_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    printed, [line] = fit_in_a_new_process(tmp_path, HOME=str(tmp_path / "file" / "home"))
    assert (printed, "cannot be written" in line) == ("True True", True)
