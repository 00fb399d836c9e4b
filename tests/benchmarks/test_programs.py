"""The main programs do not grow unnoticed, and the check on their products can fail."""

import json

import jax
import jax.numpy as jnp
import pytest

from benchmarks.speed import kernels
from benchmarks.speed.gpu_compile import rounded_products
from vbos_jax.numerics.precise import dot

RECORD = json.loads(kernels.RECORD.read_text())


@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != RECORD["jax"], reason="another XLA fuses in other ways")
@pytest.mark.parametrize("name", RECORD["kernels"])
def test_a_programs_kernels_have_not_risen_by_a_tenth(name):
    assert 0 < kernels.count(name) < 1.1 * RECORD["kernels"][name]


def test_every_main_program_is_on_record():
    assert set(RECORD["kernels"]) == set(kernels.main_programs())


def test_only_a_product_at_the_default_precision_is_reported():
    def found(product):
        square = jnp.ones((4, 4), jnp.float32)
        lowered = jax.jit(product).trace(square, square).lower(lowering_platforms=("cuda",))
        return len(rounded_products(lowered.as_text()))

    assert (found(jnp.matmul), found(dot)) == (1, 0)
