import numpy as np
import pytest
import torch

from malgpro.controls import interpolation
from malgpro.controls.interpolation import CUBIC, LINEAR, NEAREST, Interpolator

RANDOM = np.random.default_rng(0)
AXES = [torch.from_numpy(np.sort(RANDOM.uniform(-2, 2, count))) for count in (7, 5, 9)]


@pytest.mark.parametrize("widths", [[CUBIC], [LINEAR, NEAREST], [CUBIC, LINEAR, CUBIC]])
@pytest.mark.parametrize("extrapolate", [False, True])
def test_c_and_pytorch_agree(widths, extrapolate, monkeypatch):
    axes = AXES[: len(widths)]
    reader, table = Interpolator(axes, widths, extrapolate), RANDOM.normal(size=np.prod(list(map(len, axes))))
    points = np.hstack([RANDOM.uniform(-3, 3, (len(axes), 200)), [axis[:5] for axis in axes]])
    compiled = reader.quickly(table, points)
    monkeypatch.setattr(interpolation, "_compiled", lambda: None)
    np.testing.assert_allclose(compiled, reader.quickly(table, points), atol=1e-9)


def test_c_finds_the_cell_among_very_uneven_nodes():
    nodes = np.geomspace(1e-9, 1e3, 200)
    table, points = RANDOM.normal(size=200), np.concatenate([nodes, np.geomspace(1e-10, 1e4, 999)])
    reader = Interpolator([torch.from_numpy(nodes)], [LINEAR], False)
    np.testing.assert_allclose(reader.quickly(table, points[None]), np.interp(points, nodes, table), atol=1e-9)
    assert np.isnan(reader.quickly(table, np.array([[np.nan]]))).all()


def test_the_cubic_is_exact_for_a_parabola_and_goes_on_as_a_line():
    nodes = AXES[2]
    reader, inside = Interpolator([nodes], [CUBIC], True), np.linspace(*nodes[[1, -2]].tolist(), 50)
    np.testing.assert_allclose(reader.quickly(nodes.numpy() ** 2, inside[None]), inside**2, atol=1e-12)
    np.testing.assert_allclose(reader.quickly(3 * nodes.numpy(), np.array([[-9.0, 9.0]])), [-27, 27])
