"""A batch of one problem runs the same program as no batch."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from jax.sharding import PartitionSpec

import vbos_jax as vbos
from tests.problems import example, stack

CALLS = {
    "solve": (lambda posterior: vbos.solve(posterior).value, (5,)),
    "policy": (lambda posterior: vbos.policy(posterior)[..., 0], (5,)),
    "solve_saddle": (lambda posterior: vbos.solve_saddle(posterior, vbos.Simplex()).value, (3, 4)),
}


def work(jaxpr):
    """The operands' shapes in every sum, product and loop."""
    found = Counter(
        (equation.primitive.name, *(x.aval.shape for x in equation.invars))
        for equation in jaxpr.eqns
        if equation.primitive.name in ("reduce_sum", "dot_general", "while")
    )
    return sum(map(work, subjaxprs(jaxpr)), found)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_and_its_gradient_have_no_batch_axis_inside(name):
    call, shape = CALLS[name]
    posterior = example("Gaussian", shape)
    alone = work(jax.make_jaxpr(jax.value_and_grad(call))(posterior).jaxpr)
    assert {key[0] for key in alone} >= {"reduce_sum", "while"}
    batched = jax.make_jaxpr(jax.value_and_grad(lambda x: call(x)[0]))(stack([posterior]))
    assert not alone - work(batched.jaxpr)


def test_bad_input_still_sets_the_status():
    solution = jax.vmap(lambda std: vbos.solve(vbos.Gaussian(np.zeros(5), std)))(-np.ones((1, 5)))
    assert solution.status.tolist() == [vbos.Status.INVALID_INPUT]


def test_the_axis_may_be_sharded():
    posterior = example("Gaussian", (1, 5))
    with jax.set_mesh(jax.make_mesh((1,), ("runs",))):
        sharded = jax.device_put(posterior, PartitionSpec("runs"))
        probs = jax.jit(jax.vmap(vbos.policy))(sharded)
    assert jax.typeof(probs).sharding.spec[0] == "runs"
    assert jnp.allclose(np.asarray(probs), vbos.policy(posterior))
