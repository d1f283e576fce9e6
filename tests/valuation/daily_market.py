"""A user's own market and asset, small enough to value in a moment."""

import jax.numpy as jnp
import numpy as np

import jaxval

START, DAYS = "2027-01-18", 28
QUOTES = {"power": {"2027-W03": 62.0, "2027-W04": 60.0, "2027-W05": 58.0, "2027-W06": 57.0}}
QUOTES["gas"] = dict.fromkeys(QUOTES["power"], 25.0)


class PowerAndGas(jaxval.Process):
    """Two lognormal prices. Gas takes a part of power's shock."""

    volatility: float = 0.05

    @property
    def noise_size(self):
        return 2

    def init(self, noise):
        return jnp.log(jnp.array([60.0, 25.0]))

    def step(self, state, noise, inputs):
        state += self.volatility * jnp.array([noise[0], 0.6 * noise[0] + 0.8 * noise[1]]) - self.volatility**2 / 2
        return state, {"power": jnp.exp(state[0]), "gas": jnp.exp(state[1]), "carbon": 0 * state[0] + 20}


class Peaker(jaxval.Asset):
    """Makes 100 MWh on any day that pays, with no cost of starting."""

    heat_rate: float

    def moves(self):
        return jaxval.MoveTable.of([0, 0], [0, 0], np.array([0.0, 100.0]))

    def cash(self, mwh, prices, day):
        return mwh * (prices["power"] - self.heat_rate * prices["gas"])

    def report(self, mwh, prices, day):
        return {"energy_mwh": mwh}


def market(volatility=0.05):
    return jaxval.Market.of(PowerAndGas(volatility), START, DAYS)
