import pytest
import torch

import malgpro
from tests.harness import Rig
from tests.problems import Everything, MeanTarget, compose


class ByHand(malgpro.Solver):
    """For dx = u dt + 0.3 dw and the objective x_T², each path's gradient is 2 x_T at every step."""

    def gradient(self, problem, paths):
        return 2 * paths.states[:, -1:].expand_as(paths.controls)


class Averaging(ByHand):
    def gradient(self, problem, paths):
        return super().gradient(problem, paths).mean(0)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_users_solver_runs_on_the_same_paths(sense):
    rig = Rig(compose(running_cost=None, terminal_cost=lambda x: x @ x, sense=sense), ByHand())
    torch.testing.assert_close(rig.gradient("auto", 13), rig.autograd(rig.paths(13).increments))


@pytest.mark.parametrize(("solver", "message"), [(malgpro.Solver(), "must implement"), (Averaging(), "per path")])
def test_a_faulty_solver_is_explained(solver, message):
    with pytest.raises(malgpro.InputError, match=message):
        Rig(compose(), solver).gradient("torch", 8)


@pytest.mark.parametrize("solver", [malgpro.AdGPro(), malgpro.MalGPro("published"), ByHand()], ids=type)
def test_an_unsupported_combination_names_the_nearest_that_works(solver):
    with pytest.raises(malgpro.InputError, match=r"does not support feedback\. Use MalGPro\(\)"):
        Rig(Everything(), solver, malgpro.LinearFeedback(Everything()))
    with pytest.raises(malgpro.InputError, match="does not support risk"):
        Rig(Everything(risk=malgpro.Entropic(1)), solver)


def test_a_users_solver_is_not_given_constraints_that_it_would_ignore():
    with pytest.raises(malgpro.InputError, match="does not support constraints on means"):
        Rig(MeanTarget(), ByHand())
