"""Run jobs, keeping each finished one on disk."""

import contextlib
import functools
import hashlib
import json
import logging
import multiprocessing
import os
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import torch
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

import malgpro
from experiments import quadrature
from experiments.reproduce import controlled, measurements
from experiments.reproduce.measurements import Values
from experiments.reproduce.plan import Job
from malgpro.data.writing import write_atomically


def run(jobs: list[Job], folder: Path, workers: int) -> list[Values]:
    """Each job's study, problem and label with its measurements. Jobs that `folder` holds are not run again."""
    folder.mkdir(parents=True, exist_ok=True)
    code = _code_digest()
    files = [
        (job, folder / f"{hashlib.sha256(json.dumps([job, code]).encode()).hexdigest()[:20]}.json") for job in jobs
    ]
    due = [(job, file) for job, file in files if not file.exists()]
    with Progress(*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()) as progress:
        done = len(jobs) - len(due)
        bar = progress.add_task("Runs", total=len(jobs), completed=done)
        progress.console.print(f"{done} of {len(jobs)} runs are already in {folder}.", soft_wrap=True)
        for count, job in enumerate(_complete(due, workers), done + 1):
            progress.advance(bar)
            progress.console.print(f"{count}/{len(jobs)} {job.study}: {job.problem}, {job.label}", highlight=False)
    return [json.loads(file.read_bytes()) for _, file in files]


def _complete(due: list[tuple[Job, Path]], workers: int) -> Iterator[Job]:
    shared = [each for each in due if workers > 1 and not each[0].timed]
    if shared:
        longest_first = sorted(shared, key=lambda each: each[0].label != "Ad-GPro")
        # Only the environment reaches the BLAS that NumPy loads in a new process.
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            pool = multiprocessing.get_context("spawn").Pool(workers, _start_worker)
        with pool:
            yield from pool.imap_unordered(_execute, longest_first)
    yield from map(_execute, [each for each in due if each not in shared])  # Timed runs have the machine to themselves.


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    torch.set_num_threads(1)


def _execute(job_and_file: tuple[Job, Path]) -> Job:
    job, file = job_and_file
    with _quiet():
        values = getattr(measurements, job.measure)(job.settings)
    record = {"study": job.study, "problem": job.problem, "label": job.label, "settings": job.settings, **values}
    write_atomically(file, json.dumps(record).encode())
    return job


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The tables report the engine, any failure to converge, and the published formula's bias."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", malgpro.MalgproWarning)
            yield
    finally:
        logging.disable(logging.NOTSET)


@functools.cache
def _code_digest() -> str:
    """A run made by other code is as stale as one made with other settings."""
    package = Path(malgpro.__file__).parent
    files = [
        *sorted(package.rglob("*.py")),
        *sorted(package.rglob("*.c")),
        Path(measurements.__file__),
        Path(controlled.__file__),
        Path(quadrature.__file__),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files) + torch.__version__.encode()).hexdigest()
