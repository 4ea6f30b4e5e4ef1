import sys

import numpy as np

from malgpro.reporting import drawing, renderer
from malgpro.reporting.content import ControlView, Curves


def test_the_second_process_draws_the_same_and_is_not_missed_if_it_dies(monkeypatch):
    view = ControlView(Curves(np.arange(3.0), np.eye(3), True, list("abc")), None, [], ["x0"], list("abc"))
    expected = drawing.control_pixels(view)
    monkeypatch.setattr(renderer, "_idle", [])
    monkeypatch.setattr(drawing, "control_pixels", lambda _: "drawn here")
    monkeypatch.delitem(sys.modules, "matplotlib")
    renderer.start()
    (process,) = renderer._idle
    assert np.array_equal(renderer.render("control_pixels", view), expected)
    process.kill()
    process.wait()
    assert renderer.render("control_pixels", view) == "drawn here" and not renderer._idle
