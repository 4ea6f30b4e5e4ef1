import math

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import malgpro
from tests.real_models import deadline


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def settings(folder):
    content = read(folder).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    return metadata.parse_session_start_info_plugin_data(content).hparams


def test_tensorboards_own_reader_loads_a_run(fit, tmp_path):
    result = fit(5, malgpro.TensorBoard(tmp_path, hyperparameters={"site": "north"}), seed=4)
    events = read(tmp_path)
    fields = {"projected_gradient_norm": "gradient_norm"} | {
        name: name for name in ("objective", "control_error", "seconds")
    }
    for tag, field in fields.items():
        logged = {event.step: event.value for event in events.Scalars(f"train/{tag}")}
        assert logged == pytest.approx({record.iteration: getattr(record, field) for record in result.history})
    assert events.Scalars("result/objective")[0].value == pytest.approx(result.objective)
    assert events.Images("control")[-1].encoded_image_string.startswith(b"\x89PNG")
    hparams = settings(tmp_path)
    assert [hparams[name].string_value for name in ("problem", "solver", "site")] == [
        "BlackScholes",
        "MalGPro",
        "north",
    ]
    assert [hparams[name].number_value for name in ("dt", "lr", "seed")] == [0.25, 0.01, 4]


def test_a_column_of_settings_has_one_type_in_all_runs(fit, tmp_path):
    fit(1, malgpro.TensorBoard(tmp_path / "a", hyperparameters={"problem.A": 2, "box.high": 1, "problem.on": 1}))
    others = {"problem.A": [[2]], "box.high": math.inf, "problem.on": True}
    fit(1, malgpro.TensorBoard(tmp_path / "b", hyperparameters=others), lr="auto")
    a, b = settings(tmp_path / "a"), settings(tmp_path / "b")
    assert all(a[name].WhichOneof("kind") == b[name].WhichOneof("kind") for name in set(a) & set(b))
    assert [a[name].number_value for name in ("lr", *others)] == [0.01, 2, 1, 1]
    assert [b[f"{name} (text)"].string_value for name in ("lr", *others)] == ["auto", "[[2]]", "inf", "True"]


def test_the_picture_of_a_feedback_has_a_second_row_for_its_map(fit, tmp_path):
    fit(1, malgpro.TensorBoard(tmp_path / "a"))
    fit(1, malgpro.TensorBoard(tmp_path / "b"), control=malgpro.LinearFeedback(malgpro.problems.BlackScholes()))
    schedule, feedback = (read(tmp_path / name).Images("control")[-1] for name in "ab")
    assert feedback.height == 2 * schedule.height


def test_the_curves_show_steps_and_not_probes(tmp_path):
    problem = deadline()
    result = malgpro.solve(problem, dt=0.25, callbacks=[malgpro.TensorBoard(tmp_path)])
    steps = [record.objective for record in result.history if not record.probe]
    assert len(steps) < result.iterations and min(steps) < 0.9 * steps[0]
    logged = {event.step: event.value for event in read(tmp_path).Scalars("train/objective")}
    drawn = dict(malgpro.plot(problem, result).axes[0].lines[0].get_xydata())
    assert logged == pytest.approx(dict(enumerate(steps, 1))) and drawn == dict(enumerate(steps, 1))


def test_a_long_run_is_thinned_and_keeps_its_last_point(fit, tmp_path):
    result = fit(601, malgpro.TensorBoard(tmp_path))
    kept = [*range(1, 256), *range(256, 512, 2), *range(512, 601, 4), 601]
    steps = [event.step for event in read(tmp_path).Scalars("train/objective")]
    assert steps == [result.history[count - 1].iteration for count in kept]


def test_a_resumed_run_shows_each_iteration_once(fit, tmp_path):
    fit(3, malgpro.TensorBoard(tmp_path), malgpro.Checkpoint(tmp_path))
    result = fit(6, malgpro.TensorBoard(tmp_path), resume=tmp_path)
    steps = [event.step for event in read(tmp_path).Scalars("train/objective")]
    assert steps == [record.iteration for record in result.history]


def test_a_solvers_metrics_are_logged(fit, tmp_path):
    result = fit(2, malgpro.TensorBoard(tmp_path), solver=malgpro.AdGPro(refit_steps=1))
    logged = [event.value for event in read(tmp_path).Scalars("train/bsde_residual")]
    assert logged == pytest.approx([record.metrics["bsde_residual"] for record in result.history])
