from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from malgpro import InputError, MalgproWarning, TimeSeries
from malgpro.problems import LQR

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [1.234, 1 / 3, -4e-300]
STAMPS = pd.date_range("2024-10-27 01:00", periods=3, freq="h")
SERIES = pd.Series(VALUES, STAMPS, name="price")


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (VALUES, {"times": range(3)}),
        (np.array(VALUES[::-1])[:, None], {"times": np.array([2.0, 1.0, 0.0])}),
        (torch.tensor(VALUES, dtype=torch.float64), {"times": torch.arange(3)}),
        (VALUES, {"times": STAMPS.to_numpy().astype("M8[ns]")}),
        (VALUES, {"times": list(STAMPS.to_numpy())}),
        (VALUES, {"times": [datetime(2024, 1, day) for day in (1, 2, 3)], "unit": "days"}),
        (SERIES, {"start": STAMPS[0]}),
        (pd.Series(VALUES, pd.date_range(STAMPS[0], periods=3, freq="h", tz="Europe/Berlin")), {}),
        (pd.Series(VALUES, STAMPS - STAMPS[0]), {}),
        (pd.Series(VALUES, STAMPS.to_period()), {}),
        (SERIES.to_frame(), {}),
        (SERIES.reset_index().assign(load=0), {"column": "price", "time_column": "index"}),
    ],
)
def test_every_container_gives_the_exact_numbers(values, options):
    series = TimeSeries(values, **options)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 1, 2], VALUES)


@pytest.mark.parametrize(
    "values", [[1, np.nan, 3], [1, None, 3], np.ma.masked_equal([1, 0, 3], 0), pd.Series([1, None, 3], dtype="Int64")]
)
def test_a_missing_value_is_a_named_gap(values):
    with pytest.warns(MalgproWarning, match="no value at 1.0"):
        assert TimeSeries(values, times=[0, 1, 2])(1.0) == 2


def test_row_numbers_are_not_taken_as_times_without_a_word():
    with pytest.warns(MalgproWarning, match="row numbers.*times="):
        TimeSeries(pd.Series(VALUES))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES, {}, "no times"),
        (VALUES, {"times": [0, 1]}, "3 values and 2 times"),
        (VALUES, {"times": [0, 1, 1]}, "repeats"),
        (VALUES, {"times": [0, np.nan, 2]}, "finite"),
        ([1, np.inf], {"times": [0, 1]}, "finite"),
        ([1, 2j], {"times": [0, 1]}, "finite"),
        (np.eye(2), {"times": [0, 1]}, r"shape \(2, 2\)"),
        (torch.ones(2, requires_grad=True), {"times": [0, 1]}, "detach"),
        (SERIES.reset_index(), {}, "Name one"),
        ("prices.csv", {"times": [0, 1]}, "own times"),
    ],
)
def test_doubtful_data_is_refused(values, options, message):
    with pytest.raises(InputError, match=message):
        TimeSeries(values, **options)


@pytest.mark.parametrize(("interpolation", "expected"), [("linear", 6), ("previous", 5)])
def test_one_trace_serves_another_forecast(interpolation, expected):
    series = TimeSeries([1, 2, 3], times=[0, 1, 2], interpolation=interpolation)
    other = TimeSeries([4, 5, 7], times=[10, 12, 14])

    def call(buffers, t):
        return torch.func.functional_call(series, buffers, t)

    t = torch.tensor(13.0, dtype=torch.float64)
    assert make_fx(call)(dict(series.named_buffers()), t - 12)(dict(other.named_buffers()), t) == expected


def test_matrices_come_from_arrays_and_frames():
    matrix = np.array([[0.1, 1.0], [-2.0, 0.3]])
    frame = pd.DataFrame(matrix, index=["p", "v"], columns=["p", "v"])
    for source in (matrix[::-1].copy()[::-1], frame, frame.astype("Float64")):
        problem = LQR(A=source, B=frame[["v"]], x0=frame["p"])
        assert (problem.A.tolist(), problem.B.tolist()) == (matrix.tolist(), [[1.0], [0.3]])
    with pytest.raises(InputError, match="set_index"):
        LQR(A=frame.reset_index())
    with pytest.raises(InputError, match="real and imaginary parts"):
        LQR(A=matrix * 1j)
