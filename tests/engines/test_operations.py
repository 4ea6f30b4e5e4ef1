"""Both renderings against plain PyTorch, operation by operation."""

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import malgpro
from malgpro.engines.operations import AFFINE, MOVING, POINTWISE, TENSOR
from malgpro.engines.selection import products
from malgpro.engines.tracer import Tracer
from malgpro.solvers.malgpro import Malliavin
from tests.engines.terms import ARGUMENTS, FUSED, METHODS, OTHERS, composed
from tests.harness import Rig, assert_engines_agree, assert_same_sums

TERMS_PER_PROBLEM = 12


@pytest.mark.slow
def test_engines_agree_on_composed_problems_that_use_every_rule(monkeypatch):
    products.cache_clear()
    used, expand = set(), Tracer._expand

    def recording(self, func, name, args, kwargs):
        scalars = expand(self, func, name, args, kwargs)
        used.update([] if scalars is None else [name])
        return scalars

    monkeypatch.setattr(Tracer, "_expand", recording)
    places = st.tuples(st.sampled_from(METHODS), st.sampled_from(list(ARGUMENTS)))

    @settings(max_examples=2, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
    @given(st.permutations(list(FUSED)), st.data())
    def check(names, data):
        for start in range(0, len(names), TERMS_PER_PROBLEM):
            group = [(name, data.draw(places)) for name in names[start : start + TERMS_PER_PROBLEM]]
            rig = Rig(composed([(FUSED[name], *home) for name, home in group]), malgpro.AdSGD(), steps=4)
            # Second derivatives are compared too, kinks or not. Those of prod have no rule.
            if data.draw(st.booleans()) and "prod" not in dict(group):
                rig.estimator = Malliavin(rig.system)
            assert_engines_agree(rig)

    check()
    assert used == {*POINTWISE, *MOVING, *AFFINE, *TENSOR}


@pytest.mark.parametrize("name", OTHERS)
def test_an_idiom_without_a_rule_is_right_on_whichever_engine_takes_it(name):
    rig = Rig(composed([(OTHERS[name], "drift", "all")]), malgpro.AdSGD(), steps=3)
    torch.testing.assert_close(rig.gradient("auto", 8), rig.autograd(rig.paths(8).increments), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("argument", ["t", "u"])
def test_operations_without_a_rule_are_left_to_pytorch_if_they_do_not_see_the_state(argument):
    names = ["lgamma", "inverse", "variance", "any"]
    # The derivatives of these apply an operation without a rule to the adjoint, which differs from path to path.
    names += ["mish", "logit", "xlogy", "determinant"] if argument == "t" else []
    rig = Rig(composed([(OTHERS[name], "running_cost", argument) for name in names]), steps=5)
    engine = rig.engine("fused")
    assert sum(node.op == "call" for node in engine.rendering.program.graph.nodes) >= len(names)
    assert_same_sums(rig.sums(engine, 21), rig.sums("plain", 21))
