import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import malgpro


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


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
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hparams = metadata.parse_session_start_info_plugin_data(content).hparams
    assert [hparams[name].string_value for name in ("problem", "solver", "site")] == [
        "BlackScholes",
        "MalGPro",
        "north",
    ]
    assert [hparams[name].number_value for name in ("dt", "lr", "seed")] == [0.25, 0.01, 4]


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
