import re
import sys
from types import SimpleNamespace

import pytest
from rich.console import Console

import malgpro
from malgpro.reporting import progress


def test_the_bar_ends_at_the_last_iteration(fit, capsys):
    result = fit(7, malgpro.ProgressBar())
    out, err = capsys.readouterr()
    assert "7/7" in err and f"{result.history[-1].objective:.6g}" in err and not out


def test_a_log_file_gets_plain_lines(fit, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    fit(3, malgpro.ProgressBar())
    err = capsys.readouterr().err
    assert "iteration 2  objective" in err and "\x1b" not in err


def test_a_notebook_gets_one_output_that_is_kept_up_to_date(fit, capsys, monkeypatch):
    frames = []

    def show(bar):
        frames.append(bar._repr_mimebundle_([], [])["text/plain"])

    def display(bar, display_id):
        assert display_id and not frames
        show(bar)
        return SimpleNamespace(update=show)

    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "Console", lambda **options: Console(force_jupyter=True, **options))
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 1e-9)
    fit(2, malgpro.ProgressBar())
    assert [re.search(r"\d/2", frame)[0] for frame in frames] == ["0/2", "1/2", "2/2", "2/2"]
    assert not any(capsys.readouterr())


def test_a_failure_gives_the_terminal_back(monkeypatch, capsys):
    def fail(run):
        raise ZeroDivisionError

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    stream = sys.stderr
    with pytest.raises(ZeroDivisionError):
        malgpro.solve(malgpro.problems.BlackScholes(), dt=0.25, callbacks=[malgpro.ProgressBar(), fail])
    show_cursor = "\x1b[?25h"
    assert sys.stderr is stream and show_cursor in capsys.readouterr().err
