"""An open-loop control fitted by backpropagation through diffrax, in the fastest set-up that a search found.

The state is one (n, P) array, antithetic noise is drawn in advance by PyTorch's generator, XLA compiles each loop as
one function, and blocks of paths run on all cores.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import torch

from experiments.bench.equations import Array, Equations

# XLA compiles a loop as one function only below this size, which can be set only for the whole process, before its
# first computation. Lifting the limit makes diffrax up to three times faster on small batches.
os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold={2**30}"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # A call then runs at once, on the caller's thread.

_POOL = ThreadPoolExecutor(torch.get_num_threads())
_BLOCK, _ASSESSED_PATHS = 512, 4096
_BURN_IN = 15  # Iterations before the averaging starts.


class Recipe(NamedTuple):
    batch: int
    lr: float | None  # Of gradient descent with Polyak's averaging. None is L-BFGS on one fixed sample.


class Program:
    """Compiled at its first call."""

    def __init__(self, equations: Callable[[Any], Equations], recipe: Recipe) -> None:
        self.model, self.recipe = equations(jnp), recipe
        jit = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
        self.cost, self.both = jit(self._cost), jit(jax.value_and_grad(self._cost))

    def __call__(self, seed: int, finished: Callable[[Array], bool]) -> tuple[Array, float]:
        """The (N, k) control at which `finished` first holds, and its cost on fresh paths."""
        streams = itertools.count(seed * 2**24)
        values = (self._quasi_newton if self.recipe.lr is None else self._averaged)(streams, finished)
        blocks = itertools.islice(streams, _ASSESSED_PATHS // _BLOCK)
        costs = _POOL.map(lambda stream: float(self.cost(values, self._draw(stream, _BLOCK))), blocks)
        return values, float(np.mean(list(costs)))

    def _averaged(self, streams: Any, finished: Callable[[Array], bool]) -> Array:
        values = answer = np.zeros((self.model.steps, self.model.control_dim))
        for iteration in itertools.count(1):
            gradient = self._estimate(values, self._blocks(streams))[1]
            values = np.clip(values - self.recipe.lr * gradient, *(self.model.bounds or (-np.inf, np.inf)))
            answer = answer + (values - answer) / max(1, iteration - _BURN_IN)
            if finished(answer):
                break
        return answer

    def _quasi_newton(self, streams: Any, finished: Callable[[Array], bool]) -> Array:
        blocks, shape = self._blocks(streams), (self.model.steps, self.model.control_dim)

        def stop(point: Array) -> None:
            if finished(point.reshape(shape)):
                raise StopIteration

        def function(point: Array) -> tuple[float, Array]:
            cost, gradient = self._estimate(point.reshape(shape), blocks)
            return cost, gradient.ravel()

        start = np.zeros(math.prod(shape))
        return scipy.optimize.minimize(function, start, jac=True, method="L-BFGS-B", callback=stop).x.reshape(shape)

    def _blocks(self, streams: Any) -> list[int]:
        return list(itertools.islice(streams, math.ceil(self.recipe.batch / _BLOCK)))

    def _estimate(self, values: Array, blocks: list[int]) -> tuple[float, Array]:
        """The cost and its derivative, both over Δt, so that the second is the L² gradient."""
        paths = self.recipe.batch // len(blocks)
        each = _POOL.map if len(blocks) > 1 else map
        costs, gradients = zip(*each(lambda stream: self.both(values, self._draw(stream, paths)), blocks), strict=True)
        return float(np.mean(costs)) / self.model.dt, np.mean(gradients, 0) / self.model.dt

    def _draw(self, stream: int, paths: int) -> Array:
        shape = self.model.steps, self.model.noise_dim, paths // 2
        return torch.randn(shape, generator=torch.Generator().manual_seed(stream)).numpy()

    def _cost(self, values: Array, normals: Array) -> Array:
        """Time is counted in steps, which makes each step's index exact, and ΔW is folded into the vector field."""
        model, normals = self.model, jnp.concatenate([normals, -normals], -1)
        first = jnp.repeat(jnp.array(model.x0)[:, None], normals.shape[-1], 1)

        def field(t: Array, y: tuple[Array, Array], _: object) -> tuple[Array, Array]:
            x, step = y[0], t.astype(jnp.int32)
            return model.advance(x, values[step, :, None], normals[step].astype(x.dtype)) - x, model.state_cost(x)

        last, total = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Euler(),
            t0=0.0,
            t1=float(model.steps),
            dt0=1.0,
            y0=(first, jnp.zeros(first.shape[1])),
            adjoint=diffrax.RecursiveCheckpointAdjoint(model.steps),
            max_steps=model.steps,
            throw=False,
        ).ys
        running = model.dt * (total[0].mean() + model.control_cost(values.T).sum())
        return running + model.at_the_ends(first, last[0]).mean()
