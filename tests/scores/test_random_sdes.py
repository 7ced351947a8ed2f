import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_sdes import check


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_every_route_is_the_discrete_theorem(seed):
    check(seed)


@pytest.mark.parametrize("seed", [0, 1])
def test_compiled_steps_too(seed):
    check(seed, compiled=True)
