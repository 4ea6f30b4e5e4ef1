"""Problems without noise, beside CasADi's IPOPT and fatrop."""

from experiments.bench import duel
from experiments.bench.casadi_program import SetUp
from experiments.bench.casadi_steps import Grid
from experiments.bench.tasks import WITHOUT_NOISE
from experiments.bench.timing import STEPS, Effort
from experiments.report import Table

_FINE_STEPS = 8000  # Of the simulation that judges both sides.
# Expanding gives the quickest first solve, and compiling the quickest repeat.
_SETUPS = [SetUp(solver, functions=kind) for kind in ("expanded", "compiled") for solver in ("IPOPT", "fatrop")]


def deterministic(effort: Effort) -> list[Table]:
    rows: list[dict[str, object]] = []
    for name in ["car"] if effort.quick else WITHOUT_NOISE:
        task, setups = WITHOUT_NOISE[name], _SETUPS[:2] if effort.quick else _SETUPS
        attempts = [duel.ours(task, _FINE_STEPS), *(duel.theirs(task, setup, STEPS) for setup in setups)]
        rows += [{"Problem": name} | row for row in duel.rows(attempts, Grid(task, _FINE_STEPS))]
    note = (
        f"malgpro has its defaults, and CasADi has {STEPS} RK4 steps. The cost and the violation, of a limit or of the "
        f"goal, are those of {_FINE_STEPS:,} RK4 steps under each side's control. Read the times "
        f"beside the costs: the grids differ, and each side finds a local optimum. {duel.METHOD}"
    )
    return [Table("Problems without noise", rows, note)]
