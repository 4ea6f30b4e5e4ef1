import sys

import pytest
import torch

import malgpro

CELL = """
class Plant(malgpro.Problem):
    def __init__(self):
        super().__init__(x0=[0.0], horizon=1.0, control_dim=1, noise="diagonal")
    def drift(self, t, x, u):
        return u
    def diffusion(self, t, x, u):
        return 0.1 + 0 * x
    def running_cost(self, t, x, u):
        return {}
"""


def test_a_class_that_is_defined_again_gives_the_new_answer():
    notebook = {"malgpro": malgpro, "torch": torch, "__name__": "__main__"}
    for cost, target, best in [
        ("(u[0] - 1) ** 2", None, 1.0),
        ("(u[0] - 2) ** 2", None, 2.0),  # Another number,
        ("(u[0] + 2) ** 2", None, -2.0),  # another operation,
        ("(u[0] - target) ** 2", 3.0, 3.0),
        (None, 4.0, 4.0),  # and another global under the same class.
    ]:
        exec(CELL.format(cost) if cost else "", notebook)
        notebook["target"] = target
        assert malgpro.solve(notebook["Plant"](), dt=0.25).control(0.5).item() == pytest.approx(best, rel=1e-3)


@pytest.fixture(scope="module")
def result():
    return malgpro.solve(malgpro.problems.LQR(dim=2), dt=0.1)


def test_a_result_prints_on_a_few_lines(result):
    lines = repr(result).splitlines()
    assert lines[0] == "Result of LQR: converged" and len(lines) <= 6
    assert float(lines[1].split()[1]) == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("pandas", [True, False])
def test_the_control_and_the_history_are_tables(result, pandas, monkeypatch):
    if pandas:
        pytest.importorskip("pandas")
    else:
        monkeypatch.setitem(sys.modules, "pandas", None)
    control, history = result.control_table(), result.history_table()
    assert type(control).__name__ == type(history).__name__ == ("DataFrame" if pandas else "dict")
    assert list(control["u1"]) == result.control(torch.tensor(list(control["t"]), dtype=torch.float64))[:, 1].tolist()
    assert list(history["objective"]) == [record.objective for record in result.history]
