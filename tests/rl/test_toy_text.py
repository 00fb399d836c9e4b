import re

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vbos_jax as vbos
from tests.mdps import value_iteration
from vbos_jax.rl import tables_from_gymnasium


def newest(name):
    return gymnasium.make(max(key for key in gymnasium.registry if key.startswith(f"{name}-v")))


def values_by_the_table(table, discount):
    """Value iteration on the lists themselves."""
    values = [0.0] * len(table)
    for _ in range(400):
        values = [
            max(
                sum(p * (r + (0 if end else discount * values[s])) for p, s, r, end in outcomes)
                for outcomes in table[state].values()
            )
            for state in range(len(table))
        ]
    return np.array(values)


@pytest.mark.parametrize("name", ["FrozenLake", "CliffWalking", "Taxi"])
def test_the_arrays_have_the_tables_values(name):
    table = newest(name).unwrapped.P
    rewards, transitions, terminations = tables_from_gymnasium(table)
    assert_allclose(transitions.sum(-1) + terminations, 1)
    found = value_iteration(rewards, transitions, 0.9).max(-1)
    assert_allclose(found, values_by_the_table(table, 0.9), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FrozenLake", "CliffWalking", "Taxi"])
def test_the_solver_finds_those_values(name):
    environment = newest(name).unwrapped
    rewards, transitions, _ = tables_from_gymnasium(environment.P)
    known = vbos.Gaussian(np.float32(rewards), 0)
    solution = vbos.solve_discounted(known, transitions, environment.initial_state_distrib, 0.99)
    expected = value_iteration(rewards, transitions, 0.99).max(-1)
    assert_allclose(solution.price, expected, rtol=1e-4, atol=1e-4)
    assert_allclose(solution.value, environment.initial_state_distrib @ expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "table must have entries"),
        ({1: {0: [(1, 0, 0, False)]}}, "numbered from 0"),
        ([[[(1, 0, 0, False)]], [[(1, 0, 0, False)]] * 2], "table[1] has 2 actions"),
        ([[[(1, 0, 0)]]], "table[0][0] must be a list of"),
        ([[(1, 0, 0, False)]], "table[0][0] must be a list of"),
        ([[[(0.5, 0, 0, False)]]], "sum to 1"),
        ([[[(1, -1, 0, False)]]], "next states of table[0][0]"),
    ],
)
def test_a_bad_table_is_named(table, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        tables_from_gymnasium(table)


def test_an_environment_is_not_its_table():
    with pytest.raises(TypeError, match=re.escape("env.unwrapped.P")):
        tables_from_gymnasium(newest("FrozenLake"))
