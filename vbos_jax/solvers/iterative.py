"""The interfaces of solvers that run on the coupled engine."""

import abc

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from vbos_jax.objective.problem import Problem
from vbos_jax.solvers.base import Solver, Stopping
from vbos_jax.solvers.coupled import first_order
from vbos_jax.solvers.coupled.driver import Outcome, solve_coupled
from vbos_jax.solvers.exact.separable import solve_separable
from vbos_jax.solvers.mirror_descent import MirrorDescent
from vbos_jax.solvers.solution import Solution


class IterativeSolver(Solver, eq=True):
    """A solver that only searches. Scaling, gradients and the `Solution` are supplied."""

    @abc.abstractmethod
    def iterate(self, problem: Problem, stopping: Stopping) -> Outcome:
        """Searches for the optimum of a problem whose rewards are centred and scaled.

        It is never differentiated, so it may use `lax.while_loop`.
        """

    def solve(self, problem: Problem, stopping: Stopping) -> Solution:
        iterate = Partial(type(self).iterate, self)  # a pytree, as its fields may be traced
        return solve_coupled(problem, stopping, iterate, _exact_step)


class FirstOrderSolver(IterativeSolver, eq=True):
    """A solver that only takes a step. The step size, the stop and any minimiser are supplied."""

    @abc.abstractmethod
    def ascend(self, problem: Problem, log_weights: Array, slope: Array, step: Array) -> Array:
        """The next log weights, `[W]`.

        They must be finite, sum to one over `problem.usable`, and keep `problem.box` unless there
        is a basis. The step size is halved until the move is short in KL divergence.

        Args:
            problem: centred and scaled.
            log_weights: where the step starts, `[W]`.
            slope: the Lagrangian's gradient in the weights, `[W]`.
            step: the step size, a positive scalar.
        """

    def iterate(self, problem: Problem, stopping: Stopping) -> Outcome:
        return first_order.iterate(problem, stopping, self.ascend)


def _exact_step(problem: Problem, wanted: Array) -> Solution:
    tol, max_steps = MirrorDescent().stopping(problem.exploration)
    problem = problem.without_certain_bonus(problem.playable)
    return solve_separable(problem, Stopping(tol, jnp.where(wanted, max_steps, 0)))
