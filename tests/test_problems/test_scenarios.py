import numpy as np
import pytest
import torch

import malgpro
from malgpro import Scenarios
from tests.stages import delta_hedge, no_edge, recorded_hedging, staged

VALUES = np.random.default_rng(0).normal(size=(200, 5, 1))


def summing(scenarios, horizon=5):
    return staged(
        horizon=horizon, disturbance=scenarios, stage_cost=lambda t, x, u, w: w.sum(), transition=lambda t, x, u, w: x
    )


def replayed(scenarios, horizon=5):
    return malgpro.Trainer().evaluate(summing(scenarios, horizon), [[0.0]]).paths.increments.numpy()


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_back_test_uses_each_test_scenario_once_and_exactly(engine):
    evaluation = malgpro.Trainer(engine=engine).evaluate(summing(Scenarios(VALUES)), [[0.0]])
    totals = VALUES[150:].sum((1, 2))
    np.testing.assert_allclose(evaluation.costs, totals, rtol=0, atol=1e-14)
    assert evaluation.objective_stderr == pytest.approx(totals.std(ddof=1) / 50**0.5)
    assert (evaluation.paths.increments.numpy() == VALUES[150:]).all()


def test_each_scenario_may_have_its_own_start_and_one_is_enough_to_test():
    problem = staged(disturbance=Scenarios(VALUES, x0=np.arange(200.0)[:, None], test=1))
    assert malgpro.Trainer().evaluate(problem, [[0.0]]).states[:, 0, 0].tolist() == list(range(200))
    single = malgpro.Trainer().evaluate(summing(Scenarios(VALUES[:1], test=1)), [[0.0]])
    assert single.objective == pytest.approx(VALUES[0].sum()) and single.objective_stderr == np.inf


@pytest.mark.parametrize("policy", [None, malgpro.LinearFeedback])
def test_the_test_part_never_reaches_training(policy):
    other = np.concatenate([VALUES[:150], 3 + VALUES[150:]])
    problems = [staged(disturbance=Scenarios(values / 4)) for values in (VALUES, other)]
    first, second = (malgpro.solve(each, control=policy and policy(each), tolerance=0.2) for each in problems)
    assert first.control(2, [0.5]).equal(second.control(2, [0.5])) and second.objective > first.objective + 1
    assert first.objective == pytest.approx(malgpro.Trainer().evaluate(problems[0], first.control).objective)


def test_windows_share_no_row_across_parts_and_overlap_counts():
    record = np.arange(1000.0)
    windows = Scenarios.windows(record, 10, stride=1)
    training, validation, test = (windows._values(np.array(windows._indices(part)), 10) for part in range(3))
    assert training.max() < validation.min() and validation.max() < test.min() and test.max() == 999
    misses = []
    for seed in range(40):
        noise = Scenarios.windows(np.random.default_rng(seed).normal(size=400), 5, stride=1, test=1)
        evaluation = malgpro.Trainer(engine="fused").evaluate(summing(noise), [[0.0]])
        misses.append(evaluation.objective / evaluation.objective_stderr)
    assert 0.7 < np.std(misses) < 1.3


def test_a_policy_finds_what_a_recorded_path_tells_of_its_next_value():
    noise = np.random.default_rng(0).normal(size=(4000, 6))
    trending = staged(
        x0=[0.0],
        sense="max",
        disturbance=Scenarios(noise[:, 1:] + 0.5 * noise[:, :-1]),
        transition=lambda t, x, u, w: w,
        stage_cost=lambda t, x, u, w: u[0] * w[0] - u[0] ** 2 / 2,
    )
    result = malgpro.solve(trending, control=malgpro.LinearFeedback(trending))
    assert result.objective == pytest.approx(4 * 0.1, abs=result.errors.total) and "too few" not in result.message


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_no_edge_is_found_in_pure_noise(seed):
    problem = no_edge(seed)
    result = malgpro.solve(problem, control=malgpro.NeuralFeedback(problem), seed=seed)
    assert -0.3 < result.objective <= 3 * result.objective_stderr and "too few" in result.message


@pytest.mark.slow
def test_a_hedge_from_recorded_returns_is_nearly_as_good_as_the_delta_hedge():
    problem = recorded_hedging()
    result = malgpro.solve(problem, control=malgpro.NeuralFeedback(problem))
    assert result.objective < 1.1 * malgpro.Trainer().evaluate(problem, delta_hedge).objective


def test_a_receding_horizon_plans_on_the_stages_from_the_present_on():
    spike = np.zeros((40, 5))
    spike[:, 2] = 1
    cost = {"stage_cost": lambda t, x, u, w: (u[0] - w[0]) ** 2, "transition": lambda t, x, u, w: x}
    controller = malgpro.RecedingHorizon(staged(disturbance=Scenarios(spike), **cost))
    assert [round(float(controller(t, [0.0])), 3) for t in (0, 2, 3, 7)] == [0, 1, 0, 1]


def test_a_resume_needs_the_same_scenarios(tmp_path):
    def fit(values, **keywords):
        problem = staged(disturbance=Scenarios(values))
        return malgpro.solve(problem, control=malgpro.LinearFeedback(problem), **keywords)

    fit(VALUES, callbacks=[malgpro.Checkpoint(tmp_path), lambda run: len(run.history) == 60 and run.stop()])
    assert fit(VALUES, resume=tmp_path).objective == fit(VALUES).objective
    with pytest.raises(malgpro.InputError, match="disturbance"):
        fit(VALUES[::-1], resume=tmp_path)


FILES = {
    "a row each": "0.5,1.5,2.5\n3.5,4.5,5.5\n",
    "with names": "scenario;mon;tue;wed\n2019;0,5;1,5;2,5\n2023;3,5;4,5;5,5\n",
    "a row a stage": "stage,path,w\n2,a,1.5\n1,a,0.5\n1,b,3.5\n3,a,2.5\n2,b,4.5\n3,b,5.5\n",
}


@pytest.mark.parametrize("name", [*FILES, "npy"])
def test_files(name, tmp_path):
    path, expected = tmp_path / "w.npy", np.arange(6).reshape(2, 3, 1) + 0.5
    path.write_text(FILES[name]) if name in FILES else np.save(path, expected)
    assert (replayed(Scenarios(path, test=1), 3) == expected).all()


def test_a_dated_record_is_read_oldest_first(tmp_path):
    (path := tmp_path / "flow.csv").write_text(
        "date,flow\n" + "".join(f"2024-03-{day},{day}.5\n" for day in (16, 15, 14, 13))
    )
    assert replayed(Scenarios.windows(path, 2, test=1), 2).flatten().tolist() == [13.5, 14.5, 15.5, 16.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,stage,w\n1,0,1\n1,1,2\n2,0,3\n", "scenario 2 has no stage 1"),
        ("scenario,stage,w\n1,0,1\n1,0,2\n", "scenario 1 has stage 0 twice"),
        ("scenario,stage,probability,w\n1,0,0.5,1.5\n", "counts equally"),
        ("scenario,a,b\n1,0.5,1.5\nMean,0.5,1.5\n", "row of totals"),
        ("t1,t10,t2\n0.5,1.5,2.5\n", "order of time"),
        ("t,a,b\n0,1.5,2.5\n1,3.5,4.5\n", "the rows seem to be times"),
        ("1,2,3\n4,0,2\n3,5,1\n", "could be the stages' numbers"),
        ("1.5,2.5\n3.5,nan\n", "row 2, column 2.*Each row is a scenario"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(text, message, tmp_path):
    (path := tmp_path / "w.csv").write_text(text)
    with pytest.raises(malgpro.InputError, match=message):
        Scenarios(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Scenarios(np.where(VALUES[7, 3] == VALUES, np.nan, VALUES)), "nan at scenario 7, stage 3"),
        (lambda: Scenarios([[1.0, 2.0], [3.0]]), "scenario 1 has length 1"),
        (lambda: Scenarios(torch.zeros(9)), "Scenarios.windows"),
        (lambda: Scenarios(np.broadcast_to(0.0, (10**6, 10**4))), "the limit is"),
        (lambda: Scenarios(VALUES, test=0), "above 0"),
        (lambda: summing(Scenarios(VALUES), 6), "has 5 stages, but the horizon is 6"),
        (lambda: summing(Scenarios(VALUES, x0=np.zeros((200, 2)))), "2 columns"),
        (lambda: malgpro.solve(summing(Scenarios(VALUES, test=1))), "too few to fit on"),
        (lambda: malgpro.solve(summing(Scenarios(VALUES)), lr=0.1), "by heart"),
        (lambda: malgpro.solve(summing(Scenarios(VALUES)), starts=2), "starts"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(malgpro.InputError, match=message):
        make()
