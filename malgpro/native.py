"""Compile C source with the system's compiler, through a cache that is private to the user."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from malgpro.data.writing import write_atomically

# No -ffast-math: it removes NaN checks, and loading such a library can set flush-to-zero for the whole process.
_FLAGS = ("-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-w")
_DIGEST_BYTES, _TIMEOUT_SECONDS = 32, 300


class CompilerError(Exception):
    """There is no C compiler, or it failed. Callers fall back to Python."""


def load(source: str, *flags: str) -> ctypes.CDLL:
    """The shared library built from `source`."""
    for command in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
        program, *options = _words(command)
        if found := shutil.which(program):
            return _load(source, (found, *options, *_FLAGS, *flags))
    raise CompilerError("no C compiler was found (install gcc or clang, or set CC)")


def _words(command: str) -> list[str]:
    """A backslash is part of a Windows path, and escapes nothing. A path with spaces needs no quotes if it is all."""
    return [command] if shutil.which(command) else shlex.split(command.replace("\\", "\\\\")) or [command]


@functools.lru_cache(maxsize=256)
def _load(source: str, command: tuple[str, ...]) -> ctypes.CDLL:
    tuning = ("-march=native",) if platform.machine() == "x86_64" else ()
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
                _compile([*command, *tuning, str(code), "-o", str(library)])
                _write_cached(key, library.read_bytes())
            return ctypes.CDLL(str(library))
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"the C compiler's output could not be built or loaded ({error})") from error


def _compile(arguments: list[str]) -> None:
    """With glibc's vector maths if the compiler can link it. Some that come with conda cannot."""
    has_libmvec = platform.machine() == "x86_64" and platform.libc_ver()[0] == "glibc"
    for extra in [("-DLIBMVEC", "-lmvec")] * has_libmvec + [()]:
        done = subprocess.run(
            [*arguments, *extra, "-lm"], capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_SECONDS
        )
        if not done.returncode:
            return
    # The last line of a failed link says only that it failed, and the linker's own complaint comes before it.
    lines = done.stderr.splitlines() or ["no message"]
    complaints = (line for line in lines if re.search("error|cannot find|undefined|not found", line))
    raise CompilerError(f"the C compiler failed ({next(complaints, lines[0]).strip()})")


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
