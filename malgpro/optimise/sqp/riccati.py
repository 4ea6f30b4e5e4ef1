"""Make a stagewise model convex without changing its minimum, and minimise it when nothing constrains it.

Along the dynamics, Riccati's recursion rewrites the quadratic form as Σ ½ ‖δu + K δz‖²_R, whose every term is convex
if the whole is (Verschueren, Zanon, Quirynen and Diehl).
"""

import numpy as np


class Riccati:
    """Raises np.linalg.LinAlgError if the form is not positive definite along the dynamics."""

    @np.errstate(all="ignore")
    def __init__(self, jacobians: np.ndarray, hessians: np.ndarray, final: np.ndarray, designs: int) -> None:
        """The last `designs` entries of the first state are free, and the others are zero."""
        stages, z, v = jacobians.shape
        self.fixed, self.reach = z - designs, jacobians[..., z:]
        self.weights, self.gains = np.empty((stages, v - z, v - z)), np.empty((stages, v - z, z))
        to_go = final
        for j in reversed(range(stages)):
            block = hessians[j] + jacobians[j].T @ (to_go @ jacobians[j])
            if not block[-1, -1] > 0:
                raise np.linalg.LinAlgError
            weight, cross = block[z:, z:], block[z:, :z]
            gain = cross / weight if v - z == 1 else np.linalg.solve(weight, cross)
            to_go = block[:z, :z] - cross.T @ gain
            to_go = (to_go + to_go.T) / 2
            self.weights[j], self.gains[j] = weight, gain
        self.first = to_go[self.fixed :, self.fixed :]
        if not (
            np.isfinite(np.linalg.cholesky(self.weights)).all() and np.isfinite(np.linalg.cholesky(self.first)).all()
        ):
            raise np.linalg.LinAlgError
        self.closed_loop = jacobians[..., :z] - self.reach @ self.gains

    def blocks(self) -> np.ndarray:
        """The convex Hessian of each stage. The final state has none."""
        stages, k, z = self.gains.shape
        deviation = np.concatenate([self.gains, np.broadcast_to(np.eye(k), (stages, k, k))], -1)
        blocks = deviation.swapaxes(1, 2) @ self.weights @ deviation
        blocks[0, self.fixed : z, self.fixed : z] += self.first
        return blocks

    def solve(self, gradients: np.ndarray) -> np.ndarray:
        """The inverse Hessian times each of (count, controls + designs)."""
        stages, k, z = self.gains.shape
        slopes = gradients[:, : stages * k].T.reshape(stages, k, -1)
        adjoints, pulls = np.zeros((stages + 1, z, len(gradients))), self.gains.swapaxes(1, 2) @ slopes
        for j in reversed(range(stages)):
            adjoints[j] = self.closed_loop[j].T @ adjoints[j + 1] - pulls[j]
        moves = np.linalg.solve(self.weights, slopes + self.reach.swapaxes(1, 2) @ adjoints[1:])
        states, pushes = np.zeros_like(adjoints), self.reach @ moves
        states[0, self.fixed :] = np.linalg.solve(self.first, gradients[:, stages * k :].T + adjoints[0, self.fixed :])
        for j in range(stages):
            states[j + 1] = self.closed_loop[j] @ states[j] + pushes[j]
        return np.concatenate([(moves - self.gains @ states[:-1]).reshape(stages * k, -1), states[0, self.fixed :]]).T
