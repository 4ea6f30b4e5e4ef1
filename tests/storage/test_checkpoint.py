import logging
import os
import random
import signal
import threading
import time
import warnings

import pytest
import torch
from torch import nn

import malgpro
from malgpro.training import checkpoint
from tests.problems import MeanTarget, Portfolio, compose

pytestmark = pytest.mark.filterwarnings("ignore::malgpro.MalgproWarning")

SOLVERS = {
    "malgpro": malgpro.MalGPro,
    "adsgd": malgpro.AdSGD,
    "adgpro": lambda: malgpro.AdGPro(hidden=[4], refit_steps=3),
}


class Crash(Exception):
    pass


class Gain(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale, self.weight = scale, nn.Parameter(torch.tensor([0.1], dtype=torch.float64))

    def forward(self, t, x):
        return self.scale * self.weight * x


def at(iteration, action):
    return lambda run: len(run.history) == iteration and action()


def crash():
    raise Crash


def fit(problem=None, **options):
    defaults = {"dt": 0.25, "batch_size": 32, "max_batch_size": 128, "max_iterations": 6, "engine": "torch"}
    return malgpro.solve(problem or Portfolio(), **defaults | {"tolerance": 0} | options)


def outcome(result):
    """Everything but the timings, in a form that compares exactly."""
    fields = {name: value for name, value in vars(result).items() if "seconds" not in name}
    return repr(
        fields
        | {
            "control": {name: tensor.tolist() for name, tensor in result.control.state_dict().items()},
            "multipliers": [tensor.tolist() for tensor in result.multipliers or ()],
            "history": [record._replace(seconds=0) for record in result.history],
        }
    )


def stored_iterations(folder):
    return len(torch.load(folder / "checkpoint.pt", weights_only=True)["history"]["iteration"])


def assert_resumes(folder, problem, **options):
    """Crash a third of the way, resume, crash again at two thirds, and resume to the end."""
    expected, saver = fit(problem, **options), malgpro.Checkpoint(folder, every=0)
    for third in (1, 2):
        iteration = expected.iterations * third // 3
        with pytest.raises(Crash):
            fit(problem, **options, callbacks=[saver, at(iteration, crash)], resume=folder if third > 1 else None)
        assert stored_iterations(folder) == iteration
    repeated = []
    result = fit(problem, **options, callbacks=[repeated.append], resume=folder)
    assert len(repeated) < expected.iterations, "it started again"
    assert outcome(result) == outcome(expected)
    return result


@pytest.mark.parametrize("lr", ["auto", 0.05])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_resumes_bit_for_bit(tmp_path, solver, lr):
    problem = compose(diffusion=lambda t, x, u: 0.3 + 0.2 * u * torch.cos(x), constraint=malgpro.Box(-0.3, 1))
    result = assert_resumes(
        tmp_path, problem, solver=SOLVERS[solver](), lr=lr, max_iterations=24 if lr == "auto" else 9
    )
    assert lr != "auto" or result.history[-1].batch_size > result.history[0].batch_size


@pytest.mark.parametrize("lr", ["auto", 0.05])
@pytest.mark.parametrize(
    "make",
    [malgpro.LinearFeedback, lambda problem: malgpro.NeuralFeedback(problem, hidden=[3]), lambda problem: Gain()],
    ids=["linear", "neural", "own"],
)
def test_feedback_resumes_bit_for_bit(tmp_path, make, lr):
    problem = compose(x0=torch.distributions.Normal(torch.ones(1), 0.5))
    assert_resumes(tmp_path, problem, control=make(problem), lr=lr, max_iterations=45 if lr == "auto" else 6)


@pytest.mark.parametrize("feedback", [False, True])
def test_multipliers_resume_bit_for_bit(tmp_path, feedback):
    control = malgpro.LinearFeedback(MeanTarget()) if feedback else None
    result = assert_resumes(tmp_path, MeanTarget(), control=control, max_iterations=90 if feedback else 30)
    assert result.multipliers.terminal_constraints > 0


@pytest.mark.parametrize(
    ("risk", "options"),
    [
        (malgpro.CVaR(0.5), {"engine": "fused", "tolerance": None, "max_iterations": None}),
        (None, {"engine": "fused", "solver": SOLVERS["adgpro"](), "lr": 0.05}),
        (malgpro.Entropic(1.0), {"dtype": "float32", "sampling": "iid"}),
    ],
)
def test_other_settings_resume_bit_for_bit(tmp_path, risk, options):
    assert_resumes(tmp_path, compose(risk=risk), **options)


@pytest.mark.parametrize("lr", ["auto", 0.05])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_finished_fit_can_be_given_more_iterations(tmp_path, solver, lr):
    options = {"solver": SOLVERS[solver](), "lr": lr}
    fit(**options, max_iterations=3, callbacks=[malgpro.Checkpoint(tmp_path)])
    assert outcome(fit(**options, resume=tmp_path)) == outcome(fit(**options))


def test_resuming_a_converged_fit_changes_nothing(tmp_path):
    options = {"tolerance": None, "max_iterations": None}
    first = fit(compose(), **options, callbacks=[malgpro.Checkpoint(tmp_path)])
    assert first.converged
    assert outcome(fit(compose(), **options, resume=tmp_path)) == outcome(first)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("solver", SOLVERS)
def test_sigkill_at_any_moment_loses_nothing(tmp_path, solver):
    options = {"solver": SOLVERS[solver](), "max_iterations": 12}
    expected, moments = fit(**options), random.Random(0)
    for attempt in range(3):
        folder, (reader, writer) = tmp_path / str(attempt), os.pipe()
        callbacks = [
            malgpro.Checkpoint(folder, every=0),
            at(moments.randint(1, 8), lambda writer=writer: os.write(writer, b".")),
            at(expected.iterations, lambda: time.sleep(60)),  # However slow the parent is, the child never finishes.
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
        if child == 0:
            try:
                torch.set_num_threads(1)  # The parent's thread pool does not survive the fork.
                fit(**options, callbacks=callbacks)
            finally:
                os._exit(1)
        os.close(writer)
        os.read(reader, 1)
        os.close(reader)
        time.sleep(moments.uniform(0, 0.03))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        assert outcome(fit(**options, resume=folder)) == outcome(expected)


@pytest.fixture
def handlers():
    """Python's usual handlers, whatever started the tests. They must be in place again afterwards."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    original = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    assert {number: signal.signal(number, handler) for number, handler in original.items()} == usual


@pytest.mark.parametrize(
    ("numbers", "error", "iterations"),
    [
        ([signal.SIGINT], KeyboardInterrupt, 3),
        ([signal.SIGTERM], SystemExit, 3),
        ([signal.SIGINT] * 2, KeyboardInterrupt, 0),
    ],
)
def test_a_signal_waits_for_the_checkpoint_unless_repeated(tmp_path, handlers, numbers, error, iterations):
    send = at(3, lambda: [signal.raise_signal(number) for number in numbers])
    saver = malgpro.Checkpoint(tmp_path, every=3600)
    with pytest.raises(error) as raised:
        fit(callbacks=[send, saver])
    assert getattr(raised.value, "code", 143) == 143
    assert stored_iterations(tmp_path) == iterations
    assert outcome(fit(callbacks=[saver], resume=tmp_path)) == outcome(fit())


def test_a_signal_after_the_last_iteration_is_not_lost(tmp_path, handlers):
    with pytest.raises(KeyboardInterrupt):
        fit(callbacks=[malgpro.Checkpoint(tmp_path), at(6, lambda: signal.raise_signal(signal.SIGINT))])
    assert stored_iterations(tmp_path) == 6


def test_the_programs_own_handler_runs_after_the_write(tmp_path, handlers):
    seen = []
    previous = signal.signal(signal.SIGTERM, lambda *_: seen.append(stored_iterations(tmp_path)))
    result = fit(callbacks=[at(2, lambda: signal.raise_signal(signal.SIGTERM)), malgpro.Checkpoint(tmp_path)])
    signal.signal(signal.SIGTERM, previous)
    assert (seen, result.iterations) == ([2], 6)


def test_it_works_off_the_main_thread(tmp_path):
    thread = threading.Thread(target=lambda: fit(callbacks=[malgpro.Checkpoint(tmp_path)]))
    thread.start()
    thread.join()
    assert stored_iterations(tmp_path) == 6


def test_a_full_disk_does_not_end_the_fit(tmp_path, monkeypatch, caplog):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    fill = at(3, lambda: monkeypatch.setattr(checkpoint, "write_atomically", full_disk))
    with caplog.at_level(logging.WARNING, "malgpro"):
        assert fit(callbacks=[fill, malgpro.Checkpoint(tmp_path, every=0)]).iterations == 6
    assert "No space left" in caplog.text
    assert stored_iterations(tmp_path) == 2


def test_a_checkpoint_is_replaced_only_on_request(tmp_path):
    fit(callbacks=[malgpro.Checkpoint(tmp_path)])
    with pytest.raises(malgpro.InputError, match="already holds a checkpoint"):
        fit(callbacks=[malgpro.Checkpoint(tmp_path)])
    assert stored_iterations(tmp_path) == 6
    fit(max_iterations=2, callbacks=[malgpro.Checkpoint(tmp_path, overwrite=True)])
    assert stored_iterations(tmp_path) == 2


def test_a_missing_damaged_or_newer_checkpoint_is_explained(tmp_path):
    with pytest.raises(malgpro.InputError, match="no checkpoint to resume"):
        fit(resume=tmp_path)
    fit(max_iterations=1, callbacks=[malgpro.Checkpoint(tmp_path)]).save(tmp_path)
    path = tmp_path / "checkpoint.pt"
    data, content = path.read_bytes(), torch.load(path, weights_only=True)
    for spoil, message in [
        (lambda: path.write_bytes(data[:-200]), "damaged"),
        (lambda: path.write_bytes(data[:900] + bytes([data[900] ^ 4]) + data[901:]), "checksum is wrong"),
        (lambda: torch.save(content, path), "no checksum"),
        (lambda: torch.save(content | {"format_version": 4}, path), "version 4, which is newer"),
        (lambda: path.write_bytes((tmp_path / "result.pt").read_bytes()), "holds a result; expected a checkpoint"),
    ]:
        spoil()
        with pytest.raises(malgpro.InputError, match=message):
            fit(resume=tmp_path)


@pytest.mark.parametrize("arguments", [(None,), ("run", -1), ("run", "often")])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(malgpro.InputError):
        malgpro.Checkpoint(*arguments)
