"""
Decisions under chance, from operations research. Each has ``reference()``, its best rule, found by dynamic programming.

A task draws the same random numbers whatever the actions, so two rules that play one seed meet the same luck.
"""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

Rule = Callable[[np.ndarray], Any]
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def _remainder_chances(size: int, mean_demand: float) -> np.ndarray:
    """Entry (i, j) is the chance that a Poisson demand leaves j of i units."""
    units = np.arange(size)
    chances = stats.poisson.pmf(units[:, None] - units, mean_demand)
    chances[:, 0] = stats.poisson.sf(units - 1, mean_demand)
    return chances


def _autoregressive_chain(persistence: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid over ``x' = persistence * x + noise * N(0, 1)``, and the chances of a step from each point to each other."""
    grid = np.linspace(-4.5, 4.5, 181) * noise / math.sqrt(1 - persistence**2)
    densities = stats.norm.pdf(grid, persistence * grid[:, None], noise)
    return grid, densities / densities.sum(axis=1, keepdims=True)


def _nearest(grid: np.ndarray, value: float) -> int:
    return int(np.abs(grid - value).argmin())


class LostSales(gym.Env):
    """
    Order stock that arrives four days later. Demand that the stock cannot meet is lost.

    These are the numbers of a case in Zipkin (2008), whose least cost is 6.84 a day.
    """

    axis_names = ("stock", "due in 1 day", "due in 2 days", "due in 3 days")
    MEAN_DEMAND = 5.0
    HOLDING_COST = 1.0
    SHORTAGE_COST = 9.0
    MAX_ORDER = 15

    def __init__(self) -> None:
        self.observation_space = spaces.Box(0, np.inf, (4,))
        self.action_space = spaces.Discrete(self.MAX_ORDER + 1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = [8, 5, 5, 5]
        return np.array(self._state, np.float32), {}

    def step(self, action: Any) -> Step:
        stock, arriving, *later = self._state
        surplus = stock - int(self.np_random.poisson(self.MEAN_DEMAND))
        cost = self.HOLDING_COST * surplus if surplus > 0 else -self.SHORTAGE_COST * surplus
        self._state = [max(surplus, 0) + arriving, *later, int(action)]
        return np.array(self._state, np.float32), -cost, False, False, {}

    def reference(self) -> Rule:
        stocks, orders = np.arange(45), np.arange(self.MAX_ORDER + 1)
        chances = _remainder_chances(len(stocks), self.MEAN_DEMAND)
        left = chances @ stocks
        day_costs = self.HOLDING_COST * left + self.SHORTAGE_COST * (self.MEAN_DEMAND - stocks + left)
        restocked = np.minimum(stocks[:, None] + orders, stocks[-1])
        costs_to_go = np.zeros((len(stocks), *[len(orders)] * 3))
        for _ in range(40):
            # Today's order is the last entry of tomorrow's state.
            by_order = np.tensordot(chances, costs_to_go[restocked], axes=1)
            costs_to_go = day_costs[:, None, None, None] + by_order.min(axis=-1)
        best = by_order.argmin(axis=-1)
        return lambda observation: best[tuple(np.minimum(observation, stocks[-1]).astype(int))]


class Trading(gym.Env):
    """Be short, flat or long in an asset. A signal predicts a small part of its next return, and each trade has a fee."""

    axis_names = ("signal", "position")
    action_names = ("short", "flat", "long")
    PERSISTENCE = 0.9
    #: This keeps the signal's standard deviation at 1, like that of the return's unpredictable part.
    SIGNAL_NOISE = math.sqrt(1 - PERSISTENCE**2)
    RETURN_PER_SIGNAL = 0.2
    FEE = 0.15

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = spaces.Discrete(3)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._signal, self._position = self.np_random.normal(), 0
        return np.array([self._signal, self._position], np.float32), {}

    def step(self, action: Any) -> Step:
        trade = int(action) - 1 - self._position
        self._position += trade
        profit = self._position * self.np_random.normal(self.RETURN_PER_SIGNAL * self._signal) - self.FEE * abs(trade)
        self._signal = self.np_random.normal(self.PERSISTENCE * self._signal, self.SIGNAL_NOISE)
        return np.array([self._signal, self._position], np.float32), profit, False, False, {}

    def reference(self) -> Rule:
        signals, chances = _autoregressive_chain(self.PERSISTENCE, self.SIGNAL_NOISE)
        positions = np.array([-1, 0, 1])
        # By signal, old position and new position.
        profits = self.RETURN_PER_SIGNAL * signals[:, None, None] * positions - self.FEE * abs(positions[:, None] - positions)
        q_values = profits
        for _ in range(200):
            q_values = profits + (chances @ q_values.max(axis=2))[:, None, :]
        return lambda observation: q_values[_nearest(signals, observation[0]), int(observation[1]) + 1].argmax()


class Maintenance(gym.Env):
    """A machine earns 1 on each day that it runs, and wears. Service is cheap. A breakdown is rare, and very costly."""

    axis_names = ("wear",)
    action_names = ("run", "service")
    WEAR_CHANCE = 0.7
    SERVICE_COST = 5.0
    BREAKDOWN_COST = 200.0
    #: The chance of a breakdown at each level of wear. At the last it is certain.
    RISKS = np.minimum(5e-4 * np.exp(np.arange(47) / 6), 1.0)

    def __init__(self) -> None:
        self.observation_space = spaces.Box(0, len(self.RISKS), (1,))
        self.action_space = spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._wear = 0
        return np.zeros(1, np.float32), {}

    def step(self, action: Any) -> Step:
        breaks = self.np_random.random() < self.RISKS[self._wear]
        wears = self.np_random.random() < self.WEAR_CHANCE
        reward = -self.SERVICE_COST if action == 1 else -self.BREAKDOWN_COST if breaks else 1.0
        self._wear = self._wear + wears if reward > 0 else 0
        return np.array([self._wear], np.float32), reward, False, False, {}

    def reference(self) -> Rule:
        """Service at the level of wear that earns the most per day, over a cycle from one renewal to the next."""
        moves_on = (1 - self.RISKS) * self.WEAR_CHANCE
        days_per_visit = 1 / (self.RISKS + moves_on)
        reached = np.cumprod([1.0, *(moves_on * days_per_visit)])
        days = reached[:-1] * days_per_visit
        earned = np.cumsum(days * (1 - self.RISKS * (1 + self.BREAKDOWN_COST))) - reached[1:] * self.SERVICE_COST
        limit = 1 + np.argmax(earned / (np.cumsum(days) + reached[1:]))
        return lambda observation: int(observation[0] >= limit)


class Storage(gym.Env):
    """
    Each hour, a battery may buy or sell one unit of energy. It gets only part of the price for what it sells.

    The price follows the time of day, plus a deviation that fades over some hours.
    """

    axis_names = ("charge", "price", "sine of the hour", "cosine of the hour")
    action_names = ("sell", "wait", "buy")
    CAPACITY = 8
    EFFICIENCY = 0.85
    PERSISTENCE = 0.8
    PRICE_NOISE = 8.0
    #: For each hour, the sine and cosine of the clock's angle.
    CLOCK = np.array([(math.sin(hour * math.pi / 12), math.cos(hour * math.pi / 12)) for hour in range(24)])
    MEAN_PRICES = 50 + 15 * CLOCK[:, 0]

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (4,))
        self.action_space = spaces.Discrete(3)

    def _observation(self) -> np.ndarray:
        return np.array([self._charge, self.MEAN_PRICES[self._hour] + self._deviation, *self.CLOCK[self._hour]], np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._charge, self._hour, self._deviation = 0, 0, 0.0
        return self._observation(), {}

    def step(self, action: Any) -> Step:
        price, profit = float(self.MEAN_PRICES[self._hour] + self._deviation), 0.0
        if action == 0 and self._charge > 0:
            self._charge, profit = self._charge - 1, self.EFFICIENCY * price
        elif action == 2 and self._charge < self.CAPACITY:
            self._charge, profit = self._charge + 1, -price
        self._hour = (self._hour + 1) % 24
        self._deviation = self.np_random.normal(self.PERSISTENCE * self._deviation, self.PRICE_NOISE)
        return self._observation(), profit, False, False, {}

    def reference(self) -> Rule:
        deviations, chances = _autoregressive_chain(self.PERSISTENCE, self.PRICE_NOISE)
        charges = np.arange(self.CAPACITY + 1)[:, None]
        next_charges = np.clip(charges + np.array([-1, 0, 1]), 0, self.CAPACITY)
        units_paid = (charges - next_charges) * np.array([self.EFFICIENCY, 0, 1])
        # By hour, deviation, charge and action.
        profits = np.multiply.outer(self.MEAN_PRICES[:, None] + deviations, units_paid)
        q_values = profits
        for _ in range(150):
            q_values = profits + (chances @ np.roll(q_values.max(axis=3), -1, axis=0))[..., next_charges]

        def act(observation: np.ndarray) -> int:
            hour = (self.CLOCK @ observation[2:]).argmax()
            return q_values[hour, _nearest(deviations, observation[1] - self.MEAN_PRICES[hour]), int(observation[0])].argmax()

        return act


class Pricing(gym.Env):
    """Set each day's price for the seats of a flight. Fewer people buy at a higher price, and unsold seats are worthless."""

    axis_names = ("seats left", "days left")
    action_names = ("price",)
    N_SEATS = 40
    N_DAYS = 30
    PRICES = (20, 120)
    #: Demand falls by a factor of e with each such rise of the price.
    PRICE_SCALE = 35.0

    def __init__(self) -> None:
        self.observation_space = spaces.Box(0, np.array([self.N_SEATS, self.N_DAYS], np.float32))
        self.action_space = spaces.Box(*self.PRICES, (1,))

    def _mean_demand(self, price: float) -> float:
        return 8 * math.exp(-price / self.PRICE_SCALE)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._seats, self._days = self.N_SEATS, self.N_DAYS
        # Each day's visitors, by the most that each would pay. Those who accept a price are then Poisson with the mean above.
        lowest = self.PRICES[0]
        counts = self.np_random.poisson(self._mean_demand(lowest), self.N_DAYS)
        self._offers = np.split(lowest + self.np_random.exponential(self.PRICE_SCALE, counts.sum()), counts.cumsum()[:-1])
        return np.array([self._seats, self._days], np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        price = float(action[0])
        self._days -= 1
        sold = min(int((self._offers[self._days] >= price).sum()), self._seats)
        self._seats -= sold
        return np.array([self._seats, self._days], np.float32), price * sold, 0 in (self._seats, self._days), False, {}

    def reference(self) -> Rule:
        prices, seats = np.linspace(*self.PRICES, 201, dtype=np.float32), np.arange(self.N_SEATS + 1)
        chances = np.array([_remainder_chances(len(seats), self._mean_demand(price)) for price in prices])
        revenues = prices[:, None] * (seats - chances @ seats)
        values, best = np.zeros(len(seats)), []
        for _ in range(self.N_DAYS):
            q_values = revenues + chances @ values
            values = q_values.max(axis=0)
            best.append(prices[q_values.argmax(axis=0), None])
        return lambda observation: best[int(observation[1]) - 1][int(observation[0])]
