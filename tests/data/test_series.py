from datetime import datetime

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from malgpro.data.series import TimeSeries
from malgpro.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

PRICES = "time,price\n0,10\n1,30\n3,20\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1.5\n2,3\n", {}),
        ("price,Time (h),source\n1.5,0,meter\n3,2,\n", {}),
        (",time,price\n0,0,1.5\n1,2,3.0\n", {}),
        ("time,T\n0,1.5\n2,3\n", {}),
        ("x,y,Price\n9,0,1.5\n8,2,3\n", {"column": "PRICE", "time_column": "Y"}),
        ("time,load,price\n0,n/a,1.5\n2,,3\n", {"column": "price"}),
        (",0\n2024-01-31T23:00,1.5\n2024-02-01 01:00:00.000,3.0\n", {}),
        ("Zeit;Preis\n31.01.2024 23:00;1,5\n01.02.2024 01:00;3\n", {}),
        ("when,price\n1/31/2024 11:00 PM,1.5\n2/1/2024 1:00 AM,3\n", {}),
        ('when,price\n31-Jan-24 22:00,1.5\n"January 31, 2024 24:00",3\n', {}),
        ("Date,Time,Price\n2024-01-31,23:00,1.5\n2024-02-01,01:00,3\n", {}),
        ("2024-01-31 23:00 1.5\n2024-02-01 01:00 3\n", {}),
        ("t;x\n0;1,500\n2;3\n", {"decimal": ","}),
        ("06:00,1.5\n08:00,3\n", {}),
        ("2024-10-27T01:00+02:00,1.5\n2024-10-27T02:00+01:00,3\n", {}),
        ("01/02/2024,1.5\n03/02/2024,3\n", {"day_first": True, "unit": "days"}),
        ("2/1/24,1.5\n2/3/24,3\n", {"day_first": False, "unit": "days"}),
    ],
)
def test_layouts_give_the_same_series(saved, text, options):
    series = TimeSeries(saved(text), **options)
    assert series.times.dtype == series.values.dtype == torch.float64
    assert (series.times.tolist(), series.values.tolist()) == ([0, 2], [1.5, 3])


@pytest.mark.parametrize(("name", "encoding"), [("Цена", "cp1251"), ("価格", "cp932"), ("Coût", "cp1252")])
def test_names_are_found_in_legacy_code_pages(saved, name, encoding):
    path = saved(f"t,x,{name}\n0,1,2\n1,3,4\n", encoding)
    assert TimeSeries(path, name.upper()).values.tolist() == [2, 4]


@pytest.mark.parametrize("start", ["2024-01-02", datetime(2024, 1, 2), datetime(2024, 1, 2).date()])
def test_start_is_time_zero(saved, start):
    assert TimeSeries(saved("2024-01-01,1\n2024-01-04,4\n"), start=start).times.tolist() == [-24, 48]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("01/02/2024,1\n02/02/2024,2\n", {}, "row 1, column 1.*year-month-day.*day_first="),
        ("24-01-13,1\n24-01-14,2\n", {}, "day or the month"),
        ("13/01/2024,1\n01/14/2024,2\n", {}, "row 2.*not a valid timestamp with the day first"),
        ("2024-02-30,1\n2024-03-01,2\n", {}, "row 1.*not a valid"),
        ("2024-O1-01,1\n2024-01-02,2\n", {}, "row 1.*expected a timestamp"),
        ("2024-01-01 00:00Z,1\n2024-01-01 01:00,2\n", {}, "row 2.*UTC offset"),
        ("2024-01-01 00:00Z,1\n2024-01-01 01:00Z,2\n", {"start": "2024-01-01"}, "UTC offset"),
        ("2024-10-27 02:00,1\n2024-10-27 02:00,2\n", {}, "row 2.*repeats.*clocks"),
        ("date,price\n45293,1\n45294,2\n", {}, "day number"),
        (",price\n0,1.5\n1,2.5\n", {}, "row numbers or times"),
        ("t,a,b\n0,1,2\n1,3,4\n", {}, "could each be the series.*column="),
        ("t,a,b\n0,$1,2\n1,$3,4\n", {}, "could each be the series"),
        ("x,T,a\n0,1,2\n1,3,4\n", {"column": "a"}, "could each be the time.*time_column="),
        ("time,price\n0,1\n", {}, "at least two"),
        ("time,price\n0,\n1,2\n", {}, r"row 2, column 2 \('price'\): found an empty cell"),
        (PRICES, {"column": "cost"}, "no column is called 'cost'; found 'time', 'price'"),
        (PRICES, {"start": "2024-01-01"}, "start= needs timestamps"),
        (PRICES, {"unit": "weeks"}, "unit='weeks'"),
        (PRICES, {"interpolation": "cubic"}, "'linear', 'previous'"),
        (PRICES, {"encoding": "ansii"}, "unknown"),
    ],
)
def test_doubtful_series_are_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        TimeSeries(saved(text), **options)


def test_linear_interpolation_matches_numpy(saved):
    series = TimeSeries(saved(PRICES))
    t = torch.linspace(0, 3, 12, dtype=torch.float64).reshape(3, 4)
    np.testing.assert_allclose(series(t), np.interp(t.numpy(), [0, 1, 3], [10, 30, 20]), rtol=1e-14)
    assert series(0.5).shape == ()
    t = torch.tensor([0.5, 2.0], requires_grad=True)
    assert torch.autograd.grad(series(t).sum(), t)[0].tolist() == [20, -5]


def test_last_step_holds_for_one_more_spacing(saved):
    series = TimeSeries(saved(PRICES), interpolation="previous")
    assert [series(t).item() for t in (0, 0.99, 1 - 1e-16, 2.9, 3, 5)] == [10, 10, 30, 30, 20, 20]
    with pytest.raises(InputError, match=r"input\.csv covers t = 0 to 5, but t = 5\.001"):
        series(5.001)


def test_range_survives_rounding_and_casts(saved):
    series = TimeSeries(saved("t,x\n0,1\n0.7,2\n"))
    assert series(7 * 0.1).item() == 2
    assert series.float()(0.7).dtype == torch.float32
    assert series.double()(0.7).item() == 2
    for t in (-1e-9, 0.7 + 1e-9, float("nan")):
        with pytest.raises(InputError, match="covers"):
            series(t)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [("linear", [[np.nan, 20], [25, np.nan]]), ("previous", [[np.nan, 10], [30, np.nan]])],
)
def test_nested_vmap_gives_nan_outside_the_range(saved, dtype, interpolation, expected, capfd):
    series = TimeSeries(saved(PRICES), interpolation=interpolation).to(dtype)
    t = torch.tensor([[-1, 0.5], [2, 6]], dtype=dtype)
    np.testing.assert_array_equal(torch.vmap(torch.vmap(series))(t), expected)
    np.testing.assert_array_equal(torch.vmap(torch.vmap(series), in_dims=1, out_dims=1)(t), expected)
    assert capfd.readouterr().err == ""


def test_a_tracer_never_sees_a_value_read(saved):
    class Tracer(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls):  # Importing dynamo would take longer than all these tests.
            return False

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert func is not torch.ops.aten._local_scalar_dense.default
            return func(*args, **(kwargs or {}))

    series = TimeSeries(saved(PRICES))
    with Tracer():
        inside, outside = series(torch.tensor(0.5)), series(torch.tensor(4.0))
    assert inside == 20
    assert outside.isnan()
