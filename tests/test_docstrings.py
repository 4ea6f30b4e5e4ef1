"""Every public class and function shows how it is used."""

import doctest

import pytest

import malgpro

PUBLIC = {name: getattr(package, name) for package in (malgpro, malgpro.problems) for name in package.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example(name):
    own = PUBLIC[name].__doc__  # Unlike inspect.getdoc, this is not inherited.
    assert doctest.DocTestParser().get_examples(own or ""), f"Give the docstring of {name} a >>> example."
