"""A cache in any state must give a working library."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from malgpro import native

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MALGPRO_CACHE", str(tmp_path / "cache"))
    # Each call then behaves like the first in a new process.
    monkeypatch.setattr(native, "_load", native._load.__wrapped__)
    return tmp_path / "cache"


def test_a_cached_library_is_not_compiled_again(cache, monkeypatch):
    native.load(SOURCE)
    assert cache.stat().st_mode & 0o077 == 0
    monkeypatch.setattr(subprocess, "run", None)
    assert native.load(SOURCE).answer() == 42


def test_the_key_holds_the_source_and_the_flags(cache):
    source = "int answer(void) { return VALUE; }"
    assert [native.load(source, f"-DVALUE={value}").answer() for value in (1, 2)] == [1, 2]
    assert native.load(source.replace("VALUE", "-VALUE"), "-DVALUE=1").answer() == -1


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:3000], lambda data: data.replace(b"*", b"+")])
def test_a_damaged_entry_is_rebuilt(cache, damage):
    native.load(SOURCE)
    (entry,) = cache.iterdir()
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    assert native.load(SOURCE).answer() == 42
    assert entry.read_bytes() != damaged


def test_a_read_only_cache(cache, monkeypatch):
    def refuse(*arguments, **keywords):
        raise PermissionError("Read-only file system")

    cache.mkdir(mode=0o500)
    monkeypatch.setattr("os.replace", refuse)  # The mode alone does not stop root.
    assert native.load(SOURCE).answer() == 42
    assert not list(cache.iterdir())


def test_a_file_in_place_of_the_cache(cache):
    cache.write_text("not a folder")
    assert native.load(SOURCE).answer() == 42


def test_a_cache_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    cache.chmod(0o777)
    assert native.load(SOURCE).answer() == 42
    assert not list(cache.iterdir())


def test_concurrent_writers(cache):
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(lambda _: native.load(SOURCE).answer(), range(12))) == {42}
    assert len(list(cache.iterdir())) == 1


def test_a_failed_compilation_gives_the_reason(cache):
    with pytest.raises(native.CompilerError, match=r"compiler failed.*error"):
        native.load("not C")
