"""A failure or a kill at any point of `save` leaves the old result or the new one, whole."""

import builtins
import errno
import itertools
import os
import shutil

import pytest

import malgpro
from tests.fixtures import make_version2 as version2

FILES = ["control.csv", "result.json", "result.pt"]
CALLS = [(builtins, "open"), *((os, name) for name in ("mkdir", "fsync", "replace", "rename", "unlink", "rmdir"))]


def before_each_call(patch, action):
    """Of anything that changes a disk. The action gets the number of calls so far."""
    count = itertools.count()
    for owner, name in CALLS:

        def call(*args, original=getattr(owner, name), **kwargs):  # noqa: B008
            action(next(count))
            return original(*args, **kwargs)

        patch.setattr(owner, name, call)


def content(folder):
    return [(folder / name).read_bytes() for name in FILES]


@pytest.fixture
def results(tmp_path):
    """The old and the new, and the files of each by its objective."""
    old, new = (malgpro.load(version2.FOLDER / "results" / name) for name in ("rk4", "multipliers"))
    old.save(tmp_path / "old")
    new.save(tmp_path / "new")
    return old, new, {old.objective: content(tmp_path / "old"), new.objective: content(tmp_path / "new")}


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_any_write_leaves_a_whole_result(results, tmp_path, monkeypatch, error, lasting):
    (old, new, files), left = results, set()
    for at in itertools.count():
        folder, failures = shutil.copytree(tmp_path / "old", tmp_path / str(at)), []

        def fail(number, at=at, failures=failures):
            if number == at or (lasting and number > at):
                failures.append(number)
                raise error

        with monkeypatch.context() as patch:
            before_each_call(patch, fail)
            try:
                new.save(folder, overwrite=True)
                possible = [new.objective]
            except (malgpro.InputError, KeyboardInterrupt):
                possible = [old.objective, new.objective]
        if not failures:
            break
        if not lasting:
            assert content(folder) in files.values()
        objective = malgpro.load(folder).objective
        assert objective in possible and content(folder) == files[objective]
        left.add(objective)
    assert left == files.keys()
    assert sorted(os.listdir(folder)) == FILES


@pytest.mark.parametrize("first", [False, True])
def test_a_kill_at_any_write_leaves_a_whole_result(results, tmp_path, monkeypatch, first):
    """What is on the disk before a call is what a kill would leave."""
    (old, new, files), folder, states = results, tmp_path / ("empty" if first else "old"), []

    def look(number):
        if not states or states[-1] is not None:
            states.append(None)  # Reading must not look again.
            states[-1] = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    with monkeypatch.context() as patch:
        before_each_call(patch, look)
        new.save(folder, overwrite=True)

    def refuse(*arguments):
        raise OSError(errno.EROFS, "Read-only file system")

    for number, state in enumerate(states):
        killed = tmp_path / str(number)
        for path, data in state.items():
            (killed / path).parent.mkdir(parents=True, exist_ok=True)
            (killed / path).write_bytes(data)
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", refuse)
            try:
                objective = malgpro.load(killed).objective
            except malgpro.InputError as error:
                assert first and "holds no result.json" in str(error)
                continue
        with pytest.raises(malgpro.InputError, match="already holds a result"):
            old.save(killed)
        again = shutil.copytree(killed, tmp_path / f"{number}-again")
        assert malgpro.load(killed).objective == objective and content(killed) == files[objective]
        old.save(again, overwrite=True)
        assert content(again) == files[old.objective]
