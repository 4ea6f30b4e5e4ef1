"""Render figures, in a second process if one was started.

Importing matplotlib takes longer than a small fit. The command has it imported on another core, beside PyTorch.
"""

import atexit
import contextlib
import gc
import importlib
import pickle
import subprocess
import sys
from typing import Any

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_DRAWING = "malgpro.reporting.drawing"
_idle: list[subprocess.Popen[bytes]] = []  # The process leaves this list while it works, and for good if that fails.


def start() -> None:
    """The process ends with this one, even if this one is killed, since its input then closes."""
    with contextlib.suppress(OSError):
        command, pipe = [sys.executable, "-c", _PROGRAM, *sys.path], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        atexit.register(process.kill)
        _idle.append(process)


def render(function: str, content: object) -> Any:
    """Call the function of that name in `drawing`. If the other process fails, the call is repeated here."""
    if _idle and "matplotlib" not in sys.modules:  # If the user has imported it, their style applies.
        process = _idle.pop()
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump((function, content), process.stdin)
            process.stdin.flush()
            image = pickle.load(process.stdout)
            _idle.append(process)
            return image
    return getattr(importlib.import_module(_DRAWING), function)(content)


def serve() -> None:
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    drawing = importlib.import_module(_DRAWING)
    drawing.warm_up()
    gc.freeze()
    while True:
        function, content = pickle.load(sys.stdin.buffer)
        pickle.dump(getattr(drawing, function)(content), replies)
        replies.flush()
