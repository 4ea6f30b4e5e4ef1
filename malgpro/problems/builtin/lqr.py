"""The paper's vector experiment 3, and any other linear-quadratic regulator."""

import math
import os
from typing import cast

import numpy as np
import torch
from torch import Tensor

from malgpro import checks
from malgpro.data.matrix import read_matrix
from malgpro.errors import InputError
from malgpro.problems.base import Problem, is_plain


class LQR(Problem):
    """dx = (A x + B u) dt + Σ dw, min ½ E ∫ xᵀ Q x + uᵀ R u dt.

    A matrix is a nested list, an array, a tensor, a DataFrame, the path of a CSV or .npy file, or a number that
    multiplies the identity. A and B default to −U₁/2 and U₂, drawn uniformly on [0, 1] from `matrix_seed`. n is the
    size of the matrices given, or else `dim`, or else 10.

    >>> cart = LQR(A=[[0, 1], [0, 0]], B=[[0], [1]], x0=[1, 0])
    >>> cart.control_dim, cart.Q.tolist()
    (1, [[1.0, 0.0], [0.0, 1.0]])
    """

    def __init__(
        self,
        dim: int | None = None,
        matrix_seed: int = 0,
        horizon: float = 1.0,
        A: object = None,
        B: object = None,
        Q: object = 1.0,
        R: object = 0.1,
        Sigma: object = 0.3,
        x0: object = 1.0,
    ) -> None:
        sources = {"A": A, "B": B, "Q": Q, "Sigma": Sigma, "x0": x0, "R": R}
        given = {name: _load(name, source) for name, source in sources.items() if source is not None}
        if "x0" in given and given["x0"].ndim == 2 and 1 in given["x0"].shape:
            given["x0"] = given["x0"].flatten()
        sizes = [len(value) for name, value in given.items() if value.ndim > 0 and name != "R"]
        n = checks.whole("dim", (*sizes, 10)[0] if dim is None else dim, high=checks.MAX_DIMENSION)

        def matrix(name: str, default: object, rows: int, columns: int | None) -> Tensor:
            value = given.get(name, checks.array(name, default))
            if value.ndim == 0:
                return value * torch.eye(rows, dtype=torch.float64)
            if value.ndim != 2 or len(value) != rows or columns not in (None, value.shape[1]):
                origin = f" (from {sources[name]})" if isinstance(sources[name], str | os.PathLike) else ""
                raise InputError(
                    f"{name}{origin} has shape {tuple(value.shape)}; expected ({rows}, {columns or 'any'}) "
                    f"for a state of {n} components."
                )
            return value

        generator = np.random.default_rng(checks.whole("matrix_seed", matrix_seed, low=0))
        state_matrix = matrix("A", -0.5 * generator.random((n, n)), n, n)
        input_matrix = matrix("B", generator.random((n, n)), n, None)
        k = input_matrix.shape[1]
        super().__init__(x0=checks.vector("x0", given.get("x0", 1.0), n), horizon=horizon, control_dim=k)
        self.A, self.B, self.Sigma = state_matrix, input_matrix, matrix("Sigma", 0.3, n, None)
        self.Q, self.R = matrix("Q", 1.0, n, n), matrix("R", 0.1, k, k)
        if torch.linalg.eigvalsh(self.R + self.R.T)[0] <= 0:
            raise InputError("R must be positive definite, or the cost has no minimum.")

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.A @ x + self.B @ u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.Sigma

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 0.5 * ((x * (self.Q @ x)).sum() + (u * (self.R @ u)).sum())

    def optimal_control(self, t: Tensor) -> Tensor | None:
        """The best schedule is the Riccati law on the mean path: u = −R⁻¹ Bᵀ p, with p = P m.

        (m, p) solves a linear ODE that is unstable over the whole horizon, so it is solved in short pieces.
        """
        if not is_plain(self):
            return None
        n = len(self.A)
        gain = torch.linalg.solve((self.R + self.R.T) / 2, self.B.T)
        generator = torch.cat(
            [torch.cat([self.A, -self.B @ gain], 1), torch.cat([-(self.Q + self.Q.T) / 2, -self.A.T], 1)]
        )
        rate = float(torch.linalg.matrix_norm(torch.linalg.matrix_power(generator, 8))) ** (1 / 8)
        pieces = math.ceil(max(1.0, rate * self.horizon))
        if pieces * n * n > 1e8 or pieces > 1e5:
            return None
        length = self.horizon / pieces
        backwards = torch.linalg.matrix_exp(-length * generator)
        riccati, retreats = [torch.zeros_like(self.A)], []
        for _ in range(pieces):
            retreat, adjoint = (backwards[:, :n] + backwards[:, n:] @ riccati[-1]).split(n)
            retreats.append(retreat)
            riccati.append(torch.linalg.solve(retreat, adjoint, left=False))
        mean, starts = cast(Tensor, self.x0), []
        for matrix, retreat in zip(riccati[:0:-1], retreats[::-1], strict=True):
            starts.append(torch.cat([mean, matrix @ mean]))
            mean = torch.linalg.solve(retreat, mean)

        t = torch.as_tensor(t, dtype=torch.float64).reshape(1)
        index = (t / length).long().clamp(0, pieces - 1)
        term = pair = torch.stack(starts)[index][0]
        for order in range(1, 24):  # The Taylor series of the exponential, within one piece.
            term = generator @ term * ((t - index.to(t) * length) / order)
            pair = pair + term
        return -gain @ pair[n:]


def _load(name: str, source: object) -> Tensor:
    return read_matrix(source) if isinstance(source, str | os.PathLike) else checks.array(name, source)
