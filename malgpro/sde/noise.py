"""A sample of paths: its noise and its initial states, produced chunk by chunk.

Paths come in rows of LANES. Lanes are independent of each other under every kind of sampling, so the spread of the
lanes' means is always a valid standard error. Antithetic sampling makes each odd row the negative of the row before.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from malgpro.problems.scenarios import Part
from malgpro.sde.disturbances import choose
from malgpro.sde.draws import DrawSample
from malgpro.sde.generator import LANES, draw, normals
from malgpro.sde.model import Model
from malgpro.sde.sobol import SobolModes

SAMPLINGS = ("iid", "antithetic", "sobol")
_KEPT_BYTES = 128 * 2**20  # Noise beyond this is drawn again for each estimate.
_PAGE_ROWS = 128  # Random initial states are drawn in pages, so that they do not depend on the size of a chunk.


class Chunk(NamedTuple):
    normals: (
        np.ndarray
    )  # (rows, steps, d, LANES), float32: the Brownian normals and the draws for events, or a stage's w.
    x0: np.ndarray  # (rows, n, LANES), or (1, n, LANES) if all rows share it
    paths: int  # The lanes of the last row beyond this count are padding.
    stream: int


class Sample:
    """`paths` paths of `steps` steps. The same seed and stream give the same paths.

    Antithetic and Sobol samples are rounded up to whole pairs of rows. With `keep`, chunks are remembered up to a
    fixed amount of memory, for a sample that is used many times. Of recorded scenarios it takes up to `paths`
    different ones from one `part`. Unless they are to run `in_order`, each lane has a run of neighbours, so that
    overlap leaves the lanes independent.
    """

    def __init__(
        self,
        model: Model,
        steps: int,
        paths: int,
        sampling: str,
        seed: int,
        stream: int,
        keep: bool = False,
        part: Part = Part.TRAINING,
        in_order: bool = False,
    ) -> None:
        self.model, self.steps, self.seed, self.stream = model, steps, seed, stream
        self.in_order = in_order
        sampling = sampling if model.brownian_dim else "iid"
        self.mirrored = sampling != "iid"
        self.paths = paths + -paths % (2 * LANES) if self.mirrored else paths
        self.scenarios = None if model.scenarios is None else choose(model.scenarios, part, paths, (seed, stream))
        self.paths = self.paths if self.scenarios is None else len(self.scenarios)
        self.rows = -(-self.paths // LANES)
        self.sobol = (
            SobolModes(seed, stream, steps, model.brownian_dim, self.rows // 2) if sampling == "sobol" else None
        )
        self.draws = None
        if model.events is not None:
            self.draws = DrawSample(model.events.draws, steps, self.rows, seed, stream, sampling == "sobol")
        self._kept_rows = _KEPT_BYTES // (4 * LANES * steps * model.noise_dim) if keep else 0
        self._kept: dict[range, Chunk] = {}

    @property
    def counts(self) -> np.ndarray:
        """The number of paths in each lane."""
        return (self.paths - np.arange(LANES) + LANES - 1) // LANES

    def chunk(self, rows: range) -> Chunk:
        if rows in self._kept:
            return self._kept[rows]
        noise, x0 = self._noise(rows), self.initial_states(rows)
        if self.draws is not None and self.draws.draws.size:
            noise = self.draws.appended(noise, rows)
        padding = max(0, rows.stop * LANES - self.paths)
        if padding:  # Copies of a real path cannot add a NaN of their own.
            noise[-1, ..., -padding:] = noise[-1, ..., :1]
            if len(x0) == len(rows):
                x0[-1, :, -padding:] = x0[-1, :, :1]
        chunk = Chunk(noise, x0, len(rows) * LANES - padding, self.stream)
        if rows.stop <= self._kept_rows:
            self._kept[rows] = chunk
        return chunk

    def places(self, rows: range) -> np.ndarray:
        """Where each path (rows, LANES) stands among the sample's scenarios."""
        row, firsts = np.arange(rows.start, rows.stop)[:, None], np.cumsum(self.counts) - self.counts
        return np.minimum(row * LANES + np.arange(LANES) if self.in_order else firsts + row, self.paths - 1)

    def _noise(self, rows: range) -> np.ndarray:
        if (disturbance := self.model.disturbance) is None:
            return self._normals(rows)
        if self.scenarios is not None:
            return disturbance.recorded(self.scenarios[self.places(rows)], self.steps, round(self.model.time))
        if disturbance.normals:
            return disturbance.from_normals(self._normals(rows))
        return disturbance.drawn((self.seed, self.stream), rows, self.steps)

    def _normals(self, rows: range) -> np.ndarray:
        source = range(rows.start // 2, (rows.stop + 1) // 2) if self.mirrored else rows
        shape = (self.steps, self.model.brownian_dim, LANES)
        drawn = normals(self.seed, self.stream, source.start, len(source), shape[0] * shape[1]).reshape(-1, *shape)
        if not self.mirrored:
            return drawn
        if self.sobol is not None:
            self.sobol.impose(drawn, source.start)
        both = np.empty((2 * len(source), *shape), np.float32)
        both[0::2] = drawn
        np.negative(drawn, out=both[1::2])
        return both[rows.start % 2 :][: len(rows)]

    def initial_states(self, rows: range) -> np.ndarray:
        states, model, threshold = self._given_states(rows), self.model, None
        if model.events is None and model.decisions is None:
            return states
        x = torch.from_numpy(states).mT
        if model.problem.boundary is not None:
            model.problem.boundary.check(x)
        if model.events is not None and model.events.absorbing and self.draws is not None:
            x, threshold = x.expand(len(rows), -1, -1), torch.from_numpy(self.draws.uniforms(rows))
        return model.extended(x, threshold).mT.contiguous().numpy()

    def _given_states(self, rows: range) -> np.ndarray:
        x0, recorded = self.model.problem.x0, self.model.scenarios
        if recorded is not None and self.scenarios is not None and recorded._starts is not None:
            return np.ascontiguousarray(recorded._starts[self.scenarios[self.places(rows)]].swapaxes(1, 2))
        if isinstance(x0, Tensor):
            return np.repeat(self.model.start.numpy()[None, :, None], LANES, axis=2)
        pages = range(rows.start // _PAGE_ROWS, (rows.stop - 1) // _PAGE_ROWS + 1)
        states = torch.cat([draw(x0, _PAGE_ROWS * LANES, (self.seed, self.stream, page)) for page in pages])
        states = states.reshape(-1, LANES, states.shape[1])[rows.start % _PAGE_ROWS :][: len(rows)]
        return states.mT.contiguous().numpy()
