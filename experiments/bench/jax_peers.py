"""The gradient by backpropagation in JAX: through diffrax, or through a hand-written `jax.lax.scan`."""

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
import torch

import malgpro
from experiments.bench.equations import Array, Equations, equations
from malgpro.sde import generator

# XLA compiles a loop as one function only below this size, which can be set only for the whole process, before its
# first computation. Lifting the limit makes diffrax up to three times faster on small batches.
os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold={2**30}"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # A call then runs at once, on the caller's thread.

_POOL = ThreadPoolExecutor(torch.get_num_threads())


class Setup(NamedTuple):
    """One way to write and compile the gradient."""

    library: str  # "diffrax" or "scan"
    layout: str = "batched"  # "batched": one state of shape (n, P). "vmap": one path, under jax.vmap.
    generator: str = "threefry2x32"  # One of JAX's, inside the compiled function, or "torch", "numpy" or "malgpro".
    block: int = 0  # Paths per call, with calls shared among the threads. 0 is one call for all paths.
    inline_loops: bool = False  # Whether XLA compiles each loop as one function.
    wide: bool = False  # Whether XLA may use 512-bit vectors.
    unroll: int = 1  # scan only
    remat: bool = False  # scan only: recompute a step in the backward pass instead of storing its terms
    adjoint: str = "checkpoint"  # diffrax only: "checkpoint", with one checkpoint a step, or "direct"
    terms: str = "sde"  # diffrax only: "sde" is a drift term and a control term; "ode" folds ΔW/Δt into the drift
    saved: bool = False  # diffrax only: sum the cost over saved states instead of integrating it as a state

    def __str__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)}"
            for name, default in self._field_defaults.items()
            if getattr(self, name) != default
        ]
        return ", ".join(changed) or "plain"


class JaxGradient:
    """Called with the (N, k) control, it draws `paths` paths in float32 and returns the L² gradient in float64."""

    def __init__(
        self, problem: malgpro.Problem, steps: int, paths: int, setup: Setup, antithetic: bool = False
    ) -> None:
        self.setup, self.antithetic = setup, antithetic
        self.blocks = max(1, paths // setup.block) if setup.block else 1
        model = equations(problem, jnp)
        self.shape = steps, model.noise_dim, paths // self.blocks // (1 + antithetic)
        self.cost = functools.partial(_mean_cost, model, problem.horizon / steps, setup)
        self.scale = steps / problem.horizon
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if setup.wide else {}
        if not setup.inline_loops:
            options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
        self.jit = functools.partial(jax.jit, compiler_options=options)
        self.on_noise = self.jit(self._on_noise)
        self._on_counter = self.jit(lambda values, counter: self._on_noise(values, self.draw(counter)))
        self._counters = itertools.count()

    def __call__(self, values: Array) -> np.ndarray:
        if self.blocks == 1:
            return self._block(values)
        return sum(_POOL.map(self._block, [values] * self.blocks)) / self.blocks  # type: ignore[return-value]

    def draw(self, counter: Array) -> Array:
        """Standard normals (N, d, P) in float32, all in advance."""
        if self.setup.generator == "torch":
            return torch.randn(self.shape, generator=torch.Generator().manual_seed(counter)).numpy()
        if self.setup.generator == "numpy":
            return np.random.Generator(np.random.SFC64(counter)).standard_normal(self.shape, np.float32)
        if self.setup.generator == "malgpro":
            steps, noises, paths = self.shape
            drawn = generator.normals(0, counter, 0, -(-paths // generator.LANES), steps * noises)
            return drawn.ravel()[: math.prod(self.shape)].reshape(self.shape)
        normals = jax.random.normal(jax.random.key(counter, impl=self.setup.generator), self.shape, jnp.float32)
        return jax.lax.optimization_barrier(normals)  # Or XLA may move the drawing into the loop.

    def _block(self, values: Array) -> np.ndarray:
        counter = next(self._counters)
        if self.setup.generator in ("torch", "numpy", "malgpro"):
            return np.asarray(self.on_noise(values, self.draw(counter)))
        return np.asarray(self._on_counter(values, counter))

    def _on_noise(self, values: Array, normals: Array) -> Array:
        if self.antithetic:
            normals = jnp.concatenate([normals, -normals], -1)
        return self.scale * jax.grad(self.cost)(values, normals)


def _mean_cost(model: Equations, dt: float, setup: Setup, values: Array, normals: Array) -> Array:
    integrate = functools.partial(_scan if setup.library == "scan" else _diffrax, model, dt, setup)
    if setup.layout == "vmap":
        costs = jax.vmap(integrate, (None, None, 0))(model.x0, values, jnp.moveaxis(normals, 2, 0))
    else:
        x0 = jnp.broadcast_to(model.x0[:, None], (len(model.x0), normals.shape[2]))
        costs = integrate(x0, values[..., None], normals)
    return costs.mean() + dt * model.control_cost(values.T).sum()


def _increment(normal: Array, dt: float) -> Array:
    return normal.astype(jnp.float64) * math.sqrt(dt)


def _scan(model: Equations, dt: float, setup: Setup, x0: Array, values: Array, normals: Array) -> Array:
    """The trapezoid sum of the state's cost. It is the left-point sum with its two ends corrected."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (x, total), (u, normal) = carry, inputs
        moved = x + model.drift(x, u) * dt + model.volatility(x, u) * _increment(normal, dt)
        return (moved, total + model.state_cost(x)), None

    body: Callable[..., Any] = jax.checkpoint(step, prevent_cse=False) if setup.remat else step
    (last, total), _ = jax.lax.scan(body, (x0, jnp.zeros(x0.shape[1:])), (values, normals), unroll=setup.unroll)
    return dt * (total + (model.state_cost(last) - model.state_cost(x0)) / 2)


class _Increments(diffrax.AbstractPath):
    """Noise that was drawn in advance. Time is counted in steps."""

    normals: Array
    dt: float
    t0, t1 = 0.0, math.inf

    def evaluate(self, t0: Array, t1: Array = None, left: bool = True, **_: object) -> Array:
        return _increment(self.normals[t0.astype(jnp.int32)], self.dt)


class _DiagonalTerm(diffrax.AbstractTerm):
    """A control term whose product is elementwise, so that no diffusion matrix is ever formed."""

    field: Callable[[Array, Array], Array]
    noise: _Increments

    def vf(self, t: Array, y: Array, args: object) -> Array:
        return self.field(t, y)

    def contr(self, t0: Array, t1: Array, **_: object) -> Array:
        return self.noise.evaluate(t0, t1)

    def prod(self, vf: Array, control: Array) -> Array:
        return jax.tree.map(lambda part: part * control, vf[0]), vf[1]


def _diffrax(model: Equations, dt: float, setup: Setup, x0: Array, values: Array, normals: Array) -> Array:
    """The same sum as `_scan`. Time is counted in steps, which makes every step's index exact."""
    steps, noise = len(values), _Increments(normals, dt)

    def drift(t: Array, y: tuple[Array, Array], _: object) -> tuple[Array, Array]:
        u = values[t.astype(jnp.int32)]
        change = model.drift(y[0], u) * dt
        if setup.terms == "ode":
            change += model.volatility(y[0], u) * noise.evaluate(t)
        return change, None if setup.saved else model.state_cost(y[0])

    def diffusion(t: Array, y: tuple[Array, Array]) -> tuple[Array, Array]:
        volatility = model.volatility(y[0], values[t.astype(jnp.int32)])
        return jnp.broadcast_to(volatility, y[0].shape), None if setup.saved else jnp.zeros_like(y[1])

    terms: diffrax.AbstractTerm = diffrax.ODETerm(drift)
    if setup.terms == "sde":
        terms = diffrax.MultiTerm(terms, _DiagonalTerm(diffusion, noise))
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Euler(),
        t0=0.0,
        t1=float(steps),
        dt0=1.0,
        y0=(x0, None if setup.saved else jnp.zeros(x0.shape[1:])),
        saveat=diffrax.SaveAt(steps=True, fn=lambda t, y, _: model.state_cost(y[0]))
        if setup.saved
        else diffrax.SaveAt(t1=True),
        adjoint=diffrax.DirectAdjoint() if setup.adjoint == "direct" else diffrax.RecursiveCheckpointAdjoint(steps),
        max_steps=steps,
        throw=False,
    )
    if setup.saved:
        return dt * (solution.ys.sum(0) + (model.state_cost(x0) - solution.ys[-1]) / 2)
    last, total = solution.ys
    return dt * (total[0] + (model.state_cost(last[0]) - model.state_cost(x0)) / 2)
