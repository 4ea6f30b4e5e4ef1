"""The Trainer."""

import difflib
import inspect
import itertools
import os
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from malgpro import checks
from malgpro.dynamic.solver import DynamicProgramming
from malgpro.engines.threads import session
from malgpro.errors import InputError
from malgpro.messages import warn
from malgpro.optimise.settings import Settings
from malgpro.problems.base import Problem, has_no_gradient
from malgpro.problems.discrete import scenarios_of
from malgpro.solvers.base import Solver
from malgpro.solvers.malgpro import MalGPro
from malgpro.storage.description import constructor_defaults
from malgpro.training import closed_loop
from malgpro.training.appraisal import appraise
from malgpro.training.callbacks import Callback, as_callback, fit_with
from malgpro.training.checkpoint import restore
from malgpro.training.descent import Descent
from malgpro.training.evaluation import Evaluation
from malgpro.training.gradient import Gradient
from malgpro.training.preparation import deciding_as, suited
from malgpro.training.programming import Programming
from malgpro.training.result import Result
from malgpro.training.run import Run

_EVALUATION_PATHS = 10_000


class Trainer:
    """Finds the best control by projected gradient steps, with gradients from `solver`.

    Args:
        solver: MalGPro(), AdSGD(), AdGPro(), DynamicProgramming() or your own. The default is the first, or dynamic
            programming where there are whole numbers or stopping.
        dt: The longest time step. By default it starts at a hundredth of the horizon, and shrinks if it must.
        control_dt: How long the control, or a policy's decision, is held. By default it changes at every step.
        scheme: "euler", "rk4", "implicit", or "auto" for Euler unless that is unstable or inaccurate.
        lr: "auto" for steps that need no tuning, or a number for a fixed step on fresh paths.
        batch_size: Paths per gradient. With lr="auto", the size of the first sample.
        max_batch_size: The largest sample of lr="auto". The default depends on the cost of a path.
        max_iterations: The most gradient estimates. The default is 2,000, 5,000 for a policy, or 20,000 for a fixed lr.
        tolerance: The relative error to stop at: of an open-loop control, or of a feedback's cost. The default aims at
            1e-3 and accepts up to 5% where noise is too expensive to reduce. Zero runs to `max_iterations`.
        sampling: "iid", "antithetic", or "sobol", which is antithetic too.
        extrapolate: Whether to cancel the first-order bias in dt by Richardson extrapolation from half the step.
        interpolation: "constant" or "linear" between open-loop steps; "auto" is linear with `extrapolate`,
            unless that does harm.
        engine: "fused" (compiled C), "torch", or "auto" for the first where it can serve.
        device: Where the torch engine computes.
        dtype: float64 or float32.
        seed: It alone decides the noise. Global random states are neither read nor changed.
        starts: Fit from this many starts and return the best, for a problem with several local optima.
        callbacks: Callback objects, or functions of the run.

    >>> import malgpro
    >>> trainer = malgpro.Trainer(malgpro.AdSGD(), dt=0.1, tolerance=0.01)
    >>> trainer.fit(malgpro.problems.BlackScholes()).converged
    True
    """

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        dt: float | None = None,
        control_dt: float | None = None,
        scheme: str = "auto",
        lr: float | str = "auto",
        batch_size: int = 128,
        max_batch_size: int | None = None,
        max_iterations: int | None = None,
        tolerance: float | None = None,
        sampling: str = "sobol",
        extrapolate: bool = True,
        interpolation: str = "auto",
        engine: str = "auto",
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = torch.float64,
        seed: int = 0,
        starts: int = 1,
        callbacks: Iterable[Callback | Callable[[Run], object]] = (),
    ) -> None:
        if solver is not None and not isinstance(solver, Solver):
            raise InputError(f"solver must be an object such as malgpro.MalGPro(); got {solver!r}.")
        if not isinstance(callbacks, Iterable):
            raise InputError(f"callbacks must be a list; got {callbacks!r}.")
        self._chosen, self._solver = solver, solver or MalGPro()
        self._settings = Settings(
            dt=dt,
            control_dt=control_dt,
            scheme=scheme,
            lr=lr,
            batch_size=batch_size,
            max_batch_size=max_batch_size,
            max_iterations=max_iterations,
            tolerance=tolerance,
            sampling=sampling,
            extrapolate=extrapolate,
            interpolation=interpolation,
            engine=engine,
            device=device,
            dtype=dtype,
            seed=seed,
            starts=starts,
        )
        self._callbacks = [as_callback(callback) for callback in callbacks]
        self._calls = itertools.count()
        self._gradient: Gradient | None = None

    def __setattr__(self, name: str, value: object) -> None:
        if name in _KEYWORDS:
            raise InputError(f"A Trainer's {name} cannot be changed. Make a new one with Trainer({name}=...).")
        super().__setattr__(name, value)

    @session()
    def fit(self, problem: Problem, control: object = None, *, resume: str | os.PathLike[str] | None = None) -> Result:
        """Solve `problem`. A fit that does not converge warns, and says why in `result.message`.

        Args:
            problem: It is copied, and never changed.
            control: Where to start: values (N, k), a CSV file, an open-loop control or a function of t. To
                train a feedback, a LinearFeedback, a NeuralFeedback or an nn.Module of (t, x). It is copied too.
            resume: A folder with a checkpoint of this same fit.

        >>> import malgpro
        >>> problem = malgpro.problems.BlackScholes()
        >>> coarse = malgpro.Trainer(dt=0.1).fit(problem)
        >>> malgpro.Trainer(dt=0.02).fit(problem, coarse.control).control_error < coarse.control_error
        True
        """
        if isinstance(control, closed_loop.Controller):
            raise InputError("A RecedingHorizon has nothing to train. Call it, or pass it to Trainer.evaluate.")
        solver = self._chosen or (DynamicProgramming() if has_no_gradient(problem) else self._solver)
        kind = Programming if isinstance(solver, DynamicProgramming) else Descent
        run: Run = kind(problem, control, solver, deciding_as(control, self._settings))
        if resume is not None:
            restore(run, resume, constructor_defaults(Trainer))
        result = fit_with(self._callbacks, run)
        if result.status not in ("converged", "stopped"):
            warn(f"The fit did not converge. {result.message}")
        return result

    @session()
    def gradient(self, problem: Problem, values: Tensor) -> Tensor:
        """(1/Δt) ∂J/∂u_j, of shape (N, k), at the piecewise-constant `values` (N, k), on `batch_size` fresh paths.

        It is the gradient of the objective as written, whatever its sense, and takes no account of constraints.

        >>> import malgpro
        >>> malgpro.Trainer().gradient(malgpro.problems.BlackScholes(), torch.zeros(10, 1)).shape
        torch.Size([10, 1])
        """
        gradient, values = self._gradient, checks.array("values", values)
        if gradient is None or not gradient.serves(problem, values):
            gradient = self._gradient = Gradient(problem, values, self._solver, self._settings)
        return gradient(values, next(self._calls))

    @session()
    def evaluate(self, problem: Problem, control: object, paths: int | None = None) -> Evaluation:
        """The objective of any control that `fit` accepts, or of a function of (t, x), exactly as it is given.

        Every call with the same `paths` uses the same noise. Antithetic and Sobol sampling round `paths` up to a
        multiple of 64. The default is 10,000, or 64 for a RecedingHorizon, which solves at each step of each path.
        With Scenarios it is a back-test: each of their test part is used once.

        >>> import malgpro
        >>> problem = malgpro.problems.BlackScholes()
        >>> round(malgpro.Trainer(dt=0.1).evaluate(problem, problem.optimal_control).objective, 2)
        0.5
        """
        if paths is not None and isinstance(problem, Problem) and scenarios_of(problem) is not None:
            raise InputError(
                "A back-test uses each test scenario once. Leave out paths, or change the Scenarios' test."
            )
        if paths is None:
            paths = closed_loop.DEFAULT_PATHS if isinstance(control, closed_loop.Controller) else _EVALUATION_PATHS
        paths, settings = checks.whole("paths", paths, high=checks.MAX_PATHS), deciding_as(control, self._settings)
        return appraise(problem, control, suited(settings, problem), paths)


_KEYWORDS = list(inspect.signature(Trainer).parameters)


def solve(
    problem: Problem,
    *,
    solver: Solver | None = None,
    control: object = None,
    resume: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> Result:
    """`Trainer(solver, **keywords).fit(problem, control, resume=resume)`.

    >>> import malgpro
    >>> malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1).control_error < 1e-4
    True
    """
    return make_trainer("solve", solver, keywords).fit(problem, control, resume=resume)


def make_trainer(caller: str, solver: Solver | None, keywords: dict[str, Any]) -> Trainer:
    for name in set(keywords) - set(_KEYWORDS):
        near = difflib.get_close_matches(name, _KEYWORDS, 1)
        hint = f"Did you mean {near[0]}?" if near else f"The Trainer takes {', '.join(_KEYWORDS)}."
        raise InputError(f"{caller} has no keyword {name!r}. {hint}")
    return Trainer(solver, **keywords)
