"""Compile C source with the system's compiler, through a cache that is private to the user."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from malgpro.data.writing import write_atomically

# No -ffast-math: it removes NaN checks, and loading such a library can set flush-to-zero for the whole process.
_FLAGS = ("-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-w")
_DIGEST_BYTES = 32


class CompilerError(Exception):
    """There is no C compiler, or it failed. Callers fall back to Python."""


def load(source: str, *flags: str) -> ctypes.CDLL:
    """The shared library built from `source`."""
    for command in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
        program, *options = shlex.split(command)
        if found := shutil.which(program):
            return _load(source, (found, *options, *_FLAGS, *flags))
    raise CompilerError("no C compiler was found (install gcc or clang, or set CC)")


@functools.lru_cache(maxsize=256)
def _load(source: str, command: tuple[str, ...]) -> ctypes.CDLL:
    tuning, libraries = _machine_flags()
    identity = repr((source, command, tuning, os.stat(command[0]).st_mtime_ns, _processor(), platform.libc_ver()))
    key = hashlib.sha256(identity.encode()).hexdigest()
    try:
        # The library is loaded from a private copy, so nothing that happens to the cache can reach this process.
        with tempfile.TemporaryDirectory(prefix="malgpro-", ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "kernel.c"), Path(folder, f"{key}.so")
            if binary := _read_cached(key):
                library.write_bytes(binary)
            else:
                code.write_text(source, encoding="utf-8")
                arguments = [*command, *tuning, str(code), "-o", str(library), *libraries]
                done = subprocess.run(arguments, capture_output=True, text=True, errors="replace", timeout=300)
                if done.returncode:
                    reason = next((line for line in done.stderr.splitlines() if "error" in line), "no message")
                    raise CompilerError(f"the C compiler failed ({reason.strip()})")
                _write_cached(key, library.read_bytes())
            return ctypes.CDLL(str(library))
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"the C compiler's output could not be built or loaded ({error})") from error


def _machine_flags() -> tuple[tuple[str, ...], tuple[str, ...]]:
    if platform.machine() != "x86_64":
        return (), ("-lm",)
    vector_maths = ("-lmvec",) if platform.libc_ver()[0] == "glibc" else ()
    return ("-march=native", "-mprefer-vector-width=512"), (*vector_maths, "-lm")


@functools.cache
def _processor() -> str:
    """What -march=native depends on. A home folder may be shared by different machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return platform.node()


def _cache_file(key: str) -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("MALGPRO_CACHE") or Path(root, "malgpro"))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"others can write to {folder}")
    return folder / f"{key}.so"


def _digest(key: str, binary: bytes) -> bytes:
    return hashlib.sha256(key.encode() + binary).digest()


def _read_cached(key: str) -> bytes | None:
    """The cached library if it is whole. Loading a truncated one would crash the process."""
    with contextlib.suppress(OSError):
        stored = _cache_file(key).read_bytes()
        if stored[-_DIGEST_BYTES:] == _digest(key, stored[:-_DIGEST_BYTES]):
            return stored[:-_DIGEST_BYTES]
    return None


def _write_cached(key: str, binary: bytes) -> None:
    with contextlib.suppress(OSError, ValueError):
        write_atomically(_cache_file(key), binary + _digest(key, binary))
