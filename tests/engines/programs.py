"""Random model code, from the forms that docs/modelling.md accepts.

A form is a line or a few as a user may type them. Where plain PyTorch cannot run those, or loses their derivative, the
careful way to write the same follows after " ~~ ". A form assigns to `y`, and reads earlier values by their kind:

    S a real number    V a vector of three    B a truth value    M three of them    N a whole number
    K a number on a lattice, such as t or a count, which often falls exactly on a threshold

P, I and A stand for a new attribute of the problem: a decimal number, an index and a NumPy array. T is a tensor.
"""

import re
import textwrap
from typing import NamedTuple

import numpy as np
import torch
from hypothesis import strategies as st

import malgpro

DECIMALS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 1.0, 2, 3, -0.3, -1.5)
_CONSTANTS = {
    "P": st.sampled_from(DECIMALS),
    "I": st.integers(-3, 2),
    "A": st.lists(st.sampled_from((0.0, *DECIMALS)), min_size=3, max_size=3).map(lambda row: np.array(row, float)),
}
_CONSTANTS["T"] = _CONSTANTS["A"].map(torch.tensor)

FORMS = {
    "S": [
        "y = S * P + S",
        "y = P - S / P",
        "y = S / (2 + S**2)",
        "y = torch.add(S, S, alpha=P)",
        "y = V[I]",
        "y = V.sum() - V.mean()",
        "y = V @ T",
        "y = torch.sin(K) * S",
        "y = S * B + N * P",
        "y = B.float() * P + S",
        "y = N.to(x.dtype) / 7",
        "y = torch.where(B, S, P)",
        "y = S.where(B, P)",
        "y = S.where(condition=B, other=S)",
        "y = S.masked_fill(B, P)",
        "y = S.clamp(min=P) + S.clamp(max=P)",
        "y = torch.maximum(S, S + 0.0123)",
        "y = (2 + S.sin()) ** P",
        "y = T[N % 3] * S",
        "y = V[N.clamp(-3, 2)]",
        "y = (V * M).sum()",
        "y = V.cumsum(0)[I] + V.softmax(0)[I]",
        "y = np.sin(S) * P ~~ y = torch.sin(S) * P",
        "y = np.where(B, P, P) * S ~~ y = torch.where(B, real(P), real(P)) * S",
        "y = np.dot(A, V) ~~ y = real(A) @ V",
        "y = np.sum(A * M) ~~ y = (real(A) * M).sum()",
        "y = np.mean(M) + np.sqrt(N**2) ~~ y = M.double().mean() + N.abs()",
        "y = np.clip(S, -0.35, 0.45) ~~ y = S.clamp(-0.35, 0.45)",
        "y = A[N % 3] * S ~~ y = real(A)[N % 3] * S",
        "y = torch.func.grad(lambda q: (q.sin() * P).sum())(V)[I]",
    ],
    "V": [
        "y = V * S + T",
        "y = torch.stack([S, K, S])",
        "y = torch.cat([V[1:], V[:1]]) / P",
        "y = V.flip(0) * V.roll(I)",
        "y = V[[I, I, I]]",
        "y = torch.outer(V, V).T[I]",
        "y = (V[:, None] * T).diagonal()",
        "y = S.expand(3) + M",
        "y = torch.where(M, V, S)",
        "y = V.where(M, P)",
        "y = V.masked_fill(mask=M, value=P)",
        "y = V.clone(); y.masked_fill_(M, P)",
        "y = x.new_zeros(3); y[I] = P; y[I] = S",
        "y = x.new_zeros(3); y[I] = S; y[I] = P",
        "y = torch.full_like(x, P); y[I] += S",
        "y = torch.empty_like(x); y[0] = P; y[1:] = V[:2]",
        "y = x.new_ones(5); y[4] = P; y[1:4][I] = S; y = y[2:]",
        "y = x.new_zeros(3, 3); y[I, I] = P; y[I] = V; y = y.T @ V",
        "y = x.new_zeros(3, 3); y[I, I] = P; y.diagonal().copy_(V); y = y.sum(I % 2)",
        "y = V.clone(); z = y[1:]; z *= P; y[I] = S",
        "y = T.clone(); y[I] = S",
        "y = x.new_zeros(3); y[I] = B; y[I] = N",
        "y = torch.zeros(3); y[I] = P; y[I] = S ~~ y = real([0, 0, 0]); y[I] = P; y[I] = S",
        "y = torch.eye(3); y[I, I] = S; y = y @ V ~~ y = torch.eye(3).double(); y[I, I] = S; y = y @ V",
        "y = torch.tensor([S, P, S]) ~~ y = torch.stack([S, real(P), S])",
        "y = torch.tensor([B, N, S]) ~~ y = torch.stack([B.double(), N.double(), S])",
        "y = A * V + A ~~ y = real(A) * V + real(A)",
        "y = A * B + V ~~ y = real(A) * B + V",
        "y = M * A - A * N ~~ y = M * real(A) - real(A) * N",
        "y = A / (1 + N * N) ~~ y = real(A) / (1 + N * N)",
        "y = np.where(B, A, A) * V ~~ y = torch.where(B, real(A), real(A)) * V",
        "y = np.where(M, P, V) ~~ y = torch.where(M, P, V)",
        "y = np.maximum(A + 0.0123, V) ~~ y = torch.maximum(real(A) + 0.0123, V)",
        "y = np.outer(A, A[::-1]) @ V ~~ y = torch.outer(real(A), real(A).flip(0)) @ V",
        "y = A[::-1] * V ~~ y = real(A).flip(0) * V",
        "y = V * A[::-1] ~~ y = V * real(A).flip(0)",
        "y = np.stack([S, S, P]) ~~ y = torch.stack([S, S, real(P)])",
        "y = np.concatenate([V[:1], A[1:]]) ~~ y = torch.cat([V[:1], real(A)[1:]])",
        "y = torch.tensor([[0, 1, 0], [2, 0, I], [1, 1, 0]]) @ V ~~ y = real([[0, 1, 0], [2, 0, I], [1, 1, 0]]) @ V",
        "y = torch.linalg.solve(4 * torch.eye(3, dtype=x.dtype) + torch.outer(V, V).tanh(), V)",
    ],
    "K": [
        "y = K / 10",
        "y = K / P",
        "y = K * P",
        "y = K * P - P",
        "y = P / (9.5 + K.abs())",
        "y = K + K",
        "y = K % P",
        "y = torch.fmod(K, P)",
        "y = torch.div(K, P, rounding_mode='floor')",
        "y = K // P ~~ y = torch.div(K, P, rounding_mode='floor')",
        "y = K.div(P, rounding_mode='trunc')",
        "y = (K / P).floor() + (K * P).ceil()",
        "y = (K * P).round()",
        "y = (K - P).sign()",
        "y = K**2",
        "y = torch.log2(1 + N.abs().double()).floor()",
        "y = torch.where(B, K, P)",
        "y = N.double() * P",
    ],
    "B": [
        "y = S > P + 0.0123",
        "y = K > P",
        "y = K >= P",
        "y = P > K",
        "y = torch.le(K, other=K)",
        "y = K == P",
        "y = K / 10 > 0.3",
        "y = K * 0.1 - 0.5 > 0",
        "y = N / 10 >= P",
        "y = N * 0.1 > P",
        "y = N.float() / 10 <= P",
        "y = N > I",
        "y = B & ~B",
        "y = B | B",
        "y = B ^ B",
        "y = torch.logical_and(B, K)",
        "y = M[I]",
        "y = M.any()",
        "y = M.all()",
        "y = np.less(K, P) ~~ y = K < P",
    ],
    "M": [
        "y = V < T + 0.0123",
        "y = K >= T",
        "y = M & B",
        "y = torch.stack([B, B, B])",
        "y = A + 0.0123 > V ~~ y = real(A) + 0.0123 > V",
        "y = A <= K ~~ y = real(A) <= K",
        "y = A * N > P ~~ y = real(A) * N > P",
        "y = x.new_full((3,), I > 0, dtype=torch.bool); y[I] = B",
    ],
    "N": [
        "y = (10 * K).long()",
        "y = (K / P).round().int()",
        "y = (S + 0.0123).floor().long()",
        "y = B.long() + I",
        "y = M.sum()",
        "y = N * I - N",
        "y = N // 2 + N % 3",
        "y = torch.div(N, -2, rounding_mode='trunc')",
        "y = torch.where(B, N, I)",
        "y = torch.bucketize(K, T.sort().values)",
        "y = x.new_full((3,), I, dtype=torch.long); y[I] = N; y = y.sum()",
    ],
}
_NAMES = re.compile(r"(?<![.\w])[SVBMNKPIAT]\b")
_COUNT = 3.0  # x[2] starts here and grows by one in each step, of which there are
STEPS, HORIZON = 5, 0.5
# Each method's arguments, the values that it starts from, and what it returns.
_RUNNING = "t, x, u", {"S": ["x[0]", "u[0]", "u[1]"], "K": ["t", "x[2]"], "B": ["(t < 0.25)"]}
_METHODS = {
    "drift": (*_RUNNING, "torch.stack([torch.tanh({total}) - x[0], u[1] + x[0], 10 + 0 * t])"),
    "diffusion": (*_RUNNING, "torch.stack([0.3 + torch.sin({total}) / 4, 0.2 * u[0], 0 * t])"),
    "running_cost": (*_RUNNING, "torch.sin({total}) + u @ u"),
    "terminal_cost": ("x", {"S": ["x[0]", "x[1]"], "K": ["x[2]"], "B": ["(x[0] > 0.4)"]}, "torch.sin({total}) + x[1]"),
}


class Program(NamedTuple):
    typed: str
    careful: str
    constants: dict[str, object]

    def problems(self):
        """As it is typed, and as it is carefully written."""
        for source in (self.typed, self.careful):
            names = {"torch": torch, "np": np, "Problem": malgpro.Problem, "real": _real}
            exec(source, names)
            problem = names["Generated"](x0=[0.437, -0.281, _COUNT], horizon=HORIZON, control_dim=2, noise="diagonal")
            vars(problem).update(self.constants)
            yield problem

    def __repr__(self):
        return f"\n{self.typed}\n{self.constants}"


@st.composite
def programs(draw, longest=6):
    constants, sources = {}, ["class Generated(Problem):\n"] * 2
    for method, (arguments, given, result) in _METHODS.items():
        values = {"V": ["x"], "M": ["(x > 0.1)"], "N": ["x[2].long()"]} | {key: list(row) for key, row in given.items()}
        bodies, terms = ["", ""], ["x[0]"]
        for line in range(draw(st.integers(0, longest))):
            kind = draw(st.sampled_from(list(FORMS)))
            typed, _, careful = draw(st.sampled_from(FORMS[kind])).partition(" ~~ ")
            chosen = []
            for name in _NAMES.findall(typed):
                if name in _CONSTANTS:
                    constants[key := f"{name}{len(constants)}"] = draw(_CONSTANTS[name])
                chosen.append(f"self.{key}" if name in _CONSTANTS else draw(st.sampled_from(values[name][::-1])))
            for side, text in enumerate((typed, careful or typed)):
                bodies[side] += f"{_filled(text, chosen)}\ny{line} = y\n"
            values[kind].append(f"y{line}")
            terms.append(f"(y{line} * x.new_tensor([0.3, 0.5, -0.2])).sum()" if kind in "VM" else f"y{line} * x[1]")
        ending = "return " + result.format(total=" + ".join(terms)) + "\n"
        for side, body in enumerate(bodies):
            sources[side] += f"    def {method}(self, {arguments}):\n" + textwrap.indent(body + ending, " " * 8)
    return Program(*sources, constants)


@st.composite
def changed(draw, program):
    """The same code, with another value for some of its numbers and indices."""
    names = (
        draw(st.lists(st.sampled_from(list(program.constants)), min_size=1, max_size=3)) if program.constants else []
    )
    return program._replace(constants=program.constants | {name: draw(_CONSTANTS[name[0]]) for name in names})


def _filled(text, chosen):
    supply = iter(chosen)
    return _NAMES.sub(lambda _: next(supply), text)


def _real(value):
    return torch.tensor(np.array(value), dtype=torch.float64)
