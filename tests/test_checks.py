import numpy as np
import pytest
import torch

import malgpro
from malgpro import checks


@pytest.mark.parametrize("value", [3, 3.0, np.int64(3), np.float64(3)])
def test_numbers_of_any_type_are_accepted(value):
    assert checks.whole("count", value) == checks.positive("rate", value) == 3


@pytest.mark.parametrize("check", [checks.whole, checks.positive])
@pytest.mark.parametrize("value", [0, -1, True, None, "3", float("nan"), float("inf"), [3]], ids=repr)
def test_a_refusal_names_the_setting_and_the_value(check, value):
    with pytest.raises(malgpro.InputError, match=r"^size must be .*; got "):
        check("size", value)


def test_an_array_is_a_float64_copy():
    original = torch.tensor([0.1], dtype=torch.float64)
    checks.array("x0", original).zero_()
    assert original.tolist() == checks.array("x0", [0.1]).tolist() == [0.1]


@pytest.mark.parametrize("value", [[[1, 2], [3]], "abc", None, [1, float("nan")]], ids=repr)
def test_what_is_not_an_array_of_numbers_is_refused(value):
    with pytest.raises(malgpro.InputError, match=r"^x0 "):
        checks.array("x0", value)
