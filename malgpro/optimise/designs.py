"""A model's Designs as the last entries of an optimiser's point."""

import torch
from torch import Tensor

from malgpro.sde.model import Model

SHORTEST_HORIZON = 1e-6  # Of its start. A free horizon needs no bound from the user to stay positive.


class Designs:
    """They come in the order of the engines' shared parameters. Each method takes whole points."""

    def __init__(self, model: Model) -> None:
        self.named = model.designs
        rows = [torch.zeros(3, 0, dtype=torch.float64)]
        for name, design in self.named.items():
            value, low = design.detach().to("cpu", torch.float64), design.box.low
            if name == "horizon":
                low = low.clamp(min=SHORTEST_HORIZON * model.horizon)
            rows.append(torch.stack(torch.broadcast_tensors(value, low, design.box.high)).reshape(3, -1))
        self.start, self.low, self.high = torch.cat(rows, 1)
        self.size = len(self.start)

    def of(self, points: Tensor) -> Tensor:
        """A view of their entries."""
        return points[..., points.shape[-1] - self.size :]

    def values(self, point: Tensor) -> dict[str, Tensor]:
        parts = self.of(point).split([design.numel() for design in self.named.values()]) if self.size else ()
        return {name: part.view(self.named[name].shape).clone() for name, part in zip(self.named, parts, strict=True)}

    def load(self, point: Tensor) -> None:
        """Give the model these values."""
        for name, value in self.values(point).items():
            self.named[name].detach().copy_(value)

    def project(self, points: Tensor) -> Tensor:
        if not self.size:
            return points
        return torch.cat([points[..., : -self.size], self.of(points).clamp(self.low, self.high)], -1)

    def projected(self, point: Tensor, gradients: Tensor) -> Tensor:
        """The gradients, without the entries that push a design against its bound."""
        if not self.size:
            return gradients
        values, slopes = self.of(point), self.of(gradients)
        blocked = torch.where(slopes > 0, values <= self.low, values >= self.high)
        return torch.cat([gradients[..., : -self.size], torch.where(blocked, 0.0, slopes)], -1)

    def sizes(self, point: Tensor) -> Tensor:
        """A positive scale for each entry: its value, or at zero its start, or else 1."""
        values = self.of(point).abs()
        return torch.where(values > 0, values, torch.where(self.start != 0, self.start.abs(), 1.0))
