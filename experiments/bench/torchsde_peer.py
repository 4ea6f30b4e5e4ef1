"""The gradient by backpropagation through torchsde's Euler solver."""

import math

import torch
import torchsde
from torch import Tensor

import malgpro
from experiments.bench.equations import Equations, equations


class TorchsdeGradient:
    """Called with the (N, k) control, it draws `paths` paths in float32 and returns the L² gradient in float64."""

    def __init__(self, problem: malgpro.Problem, steps: int, paths: int) -> None:
        self.model, self.dt = equations(problem, torch), problem.horizon / steps
        self.shape = steps, self.model.noise_dim, paths
        self.generator = torch.Generator().manual_seed(0)

    def __call__(self, values: Tensor) -> Tensor:
        return self.on_noise(values, torch.randn(self.shape, generator=self.generator))

    def with_own_noise(self, values: Tensor) -> Tensor:
        """The same, with the increments of torchsde's BrownianInterval, which is what `sdeint` uses by default."""
        steps, *size = self.shape
        motion = torchsde.BrownianInterval(0.0, float(steps), tuple(size), torch.float32, dt=1.0)
        return self.on_noise(values, torch.stack([motion(float(j), j + 1.0) for j in range(steps)]))

    def on_noise(self, values: Tensor, normals: Tensor) -> Tensor:
        values = values.detach().requires_grad_()
        x0 = self.model.x0[:, None].expand(-1, normals.shape[2])
        sde = _SDE(self.model, values, self.dt)
        noise = _Increments((normals.double() * math.sqrt(self.dt)).expand(-1, *x0.shape))
        ends = torch.tensor([0.0, len(values)], dtype=torch.float64)
        last = torchsde.sdeint(sde, x0, ends, bm=noise, method="euler", dt=1.0)[-1]
        costs = self.model.state_cost(torch.stack([*sde.states.values(), last], 1)).mean(1)
        cost = torch.trapezoid(costs) + self.model.control_cost(values.T).sum()  # J / Δt
        return torch.autograd.grad(cost, values)[0]


class _SDE:
    """Time is counted in steps. The states are remembered, so that their cost is one operation at the end."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, model: Equations, values: Tensor, dt: float) -> None:
        self.model, self.controls, self.dt = model, values[..., None].unbind(), dt
        self.states: dict[int, Tensor] = {}

    def f_and_g_prod(self, t: Tensor, x: Tensor, increment: Tensor) -> tuple[Tensor, Tensor]:
        self.states[int(t)], u = x, self.controls[int(t)]
        return self.model.drift(x, u) * self.dt, self.model.volatility(x, u) * increment


class _Increments(torchsde.BaseBrownian):
    """Noise that was drawn in advance, which is much faster than torchsde's own Brownian motion."""

    dtype, device, levy_area_approximation = torch.float64, torch.device("cpu"), "none"

    def __init__(self, increments: Tensor) -> None:
        self.increments = increments.unbind()

    def __call__(self, ta: Tensor, tb: Tensor | None = None, return_U: bool = False, return_A: bool = False) -> Tensor:
        return self.increments[int(ta)]

    def __repr__(self) -> str:
        return f"{len(self.increments)} increments"

    @property
    def shape(self) -> torch.Size:
        return self.increments[0].shape
