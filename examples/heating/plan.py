"""Plan a day of heating against an electricity tariff and a weather forecast.

The building and both data files are synthetic. Times are in hours, temperatures in °C, power in kW and costs in EUR.
"""

from pathlib import Path

import torch
from torch import Tensor

import malgpro

DATA = Path(__file__).parent


class Heating(malgpro.Problem):
    """The state is the temperature of the air, that of the walls, and the error of the forecast outdoors.

    The control is a heat pump's electric power. The walls store heat, so it pays to buy it while it is cheap.
    """

    def __init__(
        self,
        prices: str | Path = DATA / "prices.csv",
        weather: str | Path = DATA / "weather.csv",
        comfort: float = 20.5,
        discomfort: float = 0.05,  # EUR per hour and squared degree away from `comfort`
        max_power: float = 4.0,
    ) -> None:
        super().__init__(
            x0=[comfort, comfort, 0.0],
            horizon=24.0,
            control_dim=1,
            noise="diagonal",
            constraint=malgpro.Box(0, max_power),
        )
        self.price = malgpro.TimeSeries(prices, "price", interpolation="previous")
        self.forecast = malgpro.TimeSeries(weather, "temperature")
        self.sunshine = malgpro.TimeSeries(weather, "sunshine")
        self.comfort, self.discomfort = comfort, discomfort

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        air, walls, error = x
        efficiency = 3.0 + 0.07 * self.forecast(t)
        gains = efficiency * u[0] + 0.005 * self.sunshine(t)  # 5 m² of windows
        to_outside = 0.25 * (air - self.forecast(t) - error)  # 0.25 kW/K
        to_walls = 1.5 * (air - walls)
        # The air and furniture hold 3 kWh/K, and the walls 15. A forecast error lasts about 6 hours.
        return torch.stack([(gains - to_outside - to_walls) / 3, to_walls / 15, -error / 6])

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x.new_tensor([0.15, 0.0, 0.8])

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        # The second term is wear: it favours running steadily over short bursts.
        return self.price(t) * u[0] + 0.01 * u[0] ** 2 + self.discomfort * (x[0] - self.comfort) ** 2

    def terminal_constraints(self, x: Tensor) -> Tensor:
        """On average the air and the walls end as warm as they began, so nothing is borrowed from tomorrow."""
        return self.comfort - x[:2]


def thermostat(t: Tensor, x: Tensor) -> Tensor:
    """The control in use today. It ignores the price."""
    return (1.5 + 2.0 * (20.5 - x[:1])).clamp(0, 4)


def main() -> None:
    problem = Heating()
    # The tariff changes on the hour, so the grid must have a point there, and the power may jump with it.
    trainer = malgpro.Trainer(dt=0.25, interpolation="constant")
    result = trainer.fit(problem)
    planned, today = trainer.evaluate(problem, result.control), trainer.evaluate(problem, thermostat)
    saving = today.difference(planned)

    print("hour  EUR/kWh    kW  air °C")
    power = planned.controls[0].reshape(24, -1).mean(1)
    air = planned.states[:, :-1, 0].mean(0).reshape(24, -1).mean(1)
    for hour in range(24):
        print(f"{hour:4}  {problem.price(hour):7.2f}  {power[hour]:4.1f}  {air[hour]:6.1f}")
    print(f"Electricity, wear and discomfort: {planned.objective:.2f} EUR, or {today.objective:.2f} by thermostat")
    print(f"Saving: {saving.value:.2f} EUR, though the thermostat also ends {today.violation:.2f} °C too cold")


if __name__ == "__main__":
    main()
