"""A program is kept whole between runs, and nothing that is wrong with it can stop a run."""

import numpy as np
import pytest

from vbos_jax.cli import cache, programs

TRACED = []


def scaled(factor, inputs):
    TRACED.append(factor)
    return {"y": factor * inputs["x"]}


@pytest.fixture
def is_traced(folder):
    """Runs a program as a new process would, and says whether that had to trace it."""

    def is_traced(factor=3, size=2):
        programs._program.cache_clear()
        TRACED.clear()
        function = lambda *arguments: scaled(*arguments)  # noqa: E731 (new to JAX each time)
        with cache.compilation_cache():
            found = programs.run_program(function, factor, {"x": np.ones(size)}, quick=True)
        assert found["y"].tolist() == [factor] * size
        return bool(TRACED)

    return is_traced


def test_only_the_same_program_in_the_same_surroundings_is_reused(is_traced, monkeypatch):
    assert [is_traced(), is_traced(), is_traced(factor=4), is_traced(size=3)] == [1, 0, 1, 1]
    monkeypatch.setattr(programs, "_processor", lambda: "another")
    assert [is_traced(), is_traced()] == [1, 0]
    monkeypatch.setattr(programs, "_FORMAT_VERSION", 0)
    assert is_traced()


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + x[100:]])
def test_a_damaged_file_is_replaced_in_silence(is_traced, folder, capfd, damage):
    is_traced()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_traced(), is_traced()] == [1, 0]
    assert capfd.readouterr() == ("", "")


def test_an_option_that_jax_rejects_is_left_out(is_traced, monkeypatch):
    rejected = ({"xla_no_such_option": 1}, {"xla_backend_optimization_level": "none"})
    monkeypatch.setattr(programs, "_QUICK_OPTIONS", rejected)
    assert is_traced()
