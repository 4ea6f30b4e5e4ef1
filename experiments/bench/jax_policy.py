"""A feedback trained in JAX: a small network, float32, antithetic noise, and the whole of Adam in one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.bench.equations import Array, Equations
from experiments.bench.optima import Law

_PILOT_PATHS, _ASSESSED_PATHS = 256, 4096
_LAST_RATE = 0.02  # The cosine schedule ends at this share of the learning rate.


class Program:
    """Compiled at its first call. Another learning rate or number of iterations needs no new compilation."""

    def __init__(self, equations: Callable[[Any], Equations], width: int, batch: int) -> None:
        self.plain, self.model, self.width, self.batch = equations(np), equations(jnp), width, batch
        self.train = jax.jit(self._train)

    def __call__(self, lr: float, iterations: int, seed: int) -> tuple[Law, float]:
        """The feedback, and its cost on fresh paths."""
        random, model = np.random.default_rng(seed), self.plain
        n, k, width = len(model.x0), model.control_dim, self.width
        shapes = {"first": (width, n + 2), "second": (width, width + 1), "last": (k, width + n + 1)}
        weights = {name: random.standard_normal(shape) / shape[1] ** 0.5 for name, shape in shapes.items()}
        weights["last"] *= 0
        scaling = self._scaling(random)
        trained, cost = self.train(weights, scaling, lr, iterations, jax.random.key(seed))
        return functools.partial(self._act, np, jax.tree.map(np.asarray, trained), scaling), float(cost)

    def _scaling(self, random: np.random.Generator) -> Array:
        """The mean and the deviation of the states, over a pilot run with a middling control."""
        model = self.plain
        u = np.full((model.control_dim, _PILOT_PATHS), 0.5 * (model.noise_dim == 1))
        states = [np.repeat(np.array(model.x0)[:, None], _PILOT_PATHS, 1)]
        for _ in range(model.steps):
            states.append(model.advance(states[-1], u, random.standard_normal((model.noise_dim, _PILOT_PATHS))))
        return np.stack([np.mean(states, (0, 2)), np.std(states, (0, 2))])[..., None]

    def _act(self, xp: Any, weights: dict[str, Array], scaling: Array, step: Array, x: Array) -> Array:
        """Two tanh layers and a linear shortcut. A matrix's last column is its bias."""
        first, second, last, width = weights["first"], weights["second"], weights["last"], self.width
        state, clock = (x - scaling[0]) / scaling[1], 2 * step / self.plain.steps - 1
        hidden = xp.tanh(first[:, :-2] @ state + (first[:, -2:-1] * clock + first[:, -1:]))
        hidden = xp.tanh(second[:, :-1] @ hidden + second[:, -1:])
        u = last[:, :width] @ hidden + last[:, width:-1] @ state + last[:, -1:]
        if self.plain.bounds is None:
            return u
        low, high = self.plain.bounds
        return (low + high) / 2 + (high - low) / 2 * xp.tanh(u)

    def _cost(self, weights: dict[str, Array], scaling: Array, key: Array, paths: int) -> Array:
        model = self.model
        normals = jax.random.normal(key, (model.steps, model.noise_dim, paths // 2))

        def advance(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (x, total), (step, normal) = carry, inputs
            u = self._act(jnp, weights, scaling, step, x)
            return (model.advance(x, u, normal), total + model.state_cost(x) + model.control_cost(u)), None

        first = jnp.repeat(jnp.array(model.x0)[:, None], paths, 1)
        inputs = jnp.arange(float(model.steps)), jnp.concatenate([normals, -normals], -1)
        (last, total), _ = jax.lax.scan(advance, (first, jnp.zeros(paths)), inputs)
        return (model.dt * total + model.at_the_ends(first, last)).mean()

    def _train(self, weights: Any, scaling: Array, lr: Array, iterations: Array, key: Array) -> tuple[Any, Array]:
        adam = optax.scale_by_adam(b2=0.98)

        def iterate(count: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            gradient = jax.grad(self._cost)(carry[0], scaling, jax.random.fold_in(key, count), self.batch)
            direction, state = adam.update(gradient, carry[1])
            rate = lr * (_LAST_RATE + (1 - _LAST_RATE) * (1 + jnp.cos(jnp.pi * count / iterations)) / 2)
            return jax.tree.map(lambda weight, move: weight - rate * move, carry[0], direction), state

        weights, _ = jax.lax.fori_loop(0, iterations, iterate, (weights, adam.init(weights)))
        return weights, self._cost(weights, scaling, jax.random.fold_in(key, iterations), _ASSESSED_PATHS)
