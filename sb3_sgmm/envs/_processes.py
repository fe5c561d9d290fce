"""Three process loops with dead time, sensor noise and a load that is not measured, each with a tuned PI controller."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require

if TYPE_CHECKING:
    import pandas as pd


class VelocityPI:
    """A PI controller for each loop of a :class:`Process`. It adds its move to the last output, and so cannot wind up."""

    def __init__(self, gains: Sequence[float], integral_gains: Sequence[float], low: float, high: float) -> None:
        self._gains, self._integral_gains = np.array(gains), np.array(integral_gains)
        self._low, self._high = low, high
        self.reset()

    def reset(self) -> None:
        self._previous_errors = np.zeros(len(self._gains))

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        measurements, set_points, outputs = np.reshape(observation, (3, -1))
        errors = set_points - measurements
        moves = self._gains * (errors - self._previous_errors) + self._integral_gains * errors
        self._previous_errors = errors
        return np.clip(outputs + moves, self._low, self._high)


class Process(gym.Env):
    """
    An observation has the measurements (PV), the set points (SP) and the last outputs (OP). An episode starts at rest.

    A step costs ``(error / ERROR_UNIT)^2 + (move / MOVE_UNIT)^2`` in each loop. ``info["true"]`` is free of sensor noise.
    The seed alone decides the set points, the loads and the noise.

    :param gain: Multiplies the actuators' effect, for a plant that differs from its model
    :param delay: Multiplies the dead times
    :param n_steps: Steps in an episode
    :param change_every: The mean number of steps between two jumps of a set point, or of a load
    :param load_size: Multiplies the loads, which jump between -1 and 1 and drift a little
    :param load: Hold the loads here from the first step on. None draws them
    """

    #: Seconds in a step.
    PERIOD: ClassVar[int]
    SET_POINT_RANGE: ClassVar[tuple[float, float]]
    OUTPUT_RANGE: ClassVar[tuple[float, float]] = (0.0, 100.0)
    NOISE: ClassVar[float]
    ERROR_UNIT: ClassVar[float]
    MOVE_UNIT: ClassVar[float]
    #: The tuned PI controller's, for each loop. The integral gain is per step.
    GAINS: ClassVar[tuple[float, ...]]
    INTEGRAL_GAINS: ClassVar[tuple[float, ...]]

    def __init__(
        self,
        gain: float = 1.0,
        delay: float = 1.0,
        n_steps: int = 200,
        change_every: float = 100,
        load_size: float = 1.0,
        load: float | None = None,
    ) -> None:
        self.n_loops = len(self.GAINS)
        self.observation_space = spaces.Box(-np.inf, np.inf, (3 * self.n_loops,))
        self.action_space = spaces.Box(*self.OUTPUT_RANGE, (self.n_loops,))
        self.axis_names, self.action_names = self.tags("PV", "SP", "last OP"), self.tags("OP")
        #: As ``regulate`` and ``compare`` take them.
        self.set_points = dict(zip(self.tags("PV"), self.tags("SP"), strict=True))
        self._gain, self._delay, self._n_steps = gain, delay, n_steps
        self._change_every, self._load_size, self._held_load = change_every, load_size, load

    @classmethod
    def tags(cls, *kinds: str) -> list[str]:
        """The names of columns. They are numbered where there are several loops."""
        numbers = range(1, len(cls.GAINS) + 1) if len(cls.GAINS) > 1 else [""]
        return [f"{kind}{number}" for kind in kinds for number in numbers]

    def _rest_at(self, measurements: list[float], load: float) -> list[float]:
        """Put the process at rest, and return the outputs that hold it there."""
        raise NotImplementedError

    def _respond(self, outputs: list[float], load: float) -> list[float]:
        """Take one step, and return what the sensors would read without noise."""
        raise NotImplementedError

    def _dead_time(self, n_steps: int, first: float) -> Callable[[float], float]:
        return _DeadTime(round(self._delay * n_steps), first)

    def _jumps(self, low: float, high: float) -> np.ndarray:
        levels = np.empty(self._n_steps + 1)
        step = 0
        while step < len(levels):
            levels[step:] = self.np_random.uniform(low, high)
            step += self.np_random.geometric(1 / self._change_every) if self._change_every < math.inf else len(levels)
        return levels

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._schedule = np.transpose([self._jumps(*self.SET_POINT_RANGE) for _ in range(self.n_loops)]).tolist()
        self._loads, drift = [], 0.0
        for level, kick in zip(self._jumps(-1, 1).tolist(), self.np_random.normal(0, 0.02, self._n_steps + 1), strict=True):
            drift = 0.98 * drift + float(kick)
            self._loads.append(self._load_size * (level + drift))
        self._noise = self.np_random.normal(0, self.NOISE, (self._n_steps + 1, self.n_loops)).tolist()
        self._elapsed = 0
        self._outputs = self._rest_at(self._schedule[0], self._loads[0])
        return self._measure(self._schedule[0]), {}

    def _measure(self, true: list[float]) -> np.ndarray:
        measurements = [value + noise for value, noise in zip(true, self._noise[self._elapsed], strict=True)]
        return np.array(measurements + self._schedule[self._elapsed] + self._outputs, np.float32)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        low, high = self.OUTPUT_RANGE
        outputs = [min(max(value, low), high) for value in np.ravel(action).tolist()]
        true = self._respond(outputs, self._loads[self._elapsed] if self._held_load is None else self._held_load)
        cost = (math.dist(true, self._schedule[self._elapsed]) / self.ERROR_UNIT) ** 2
        cost += (math.dist(outputs, self._outputs) / self.MOVE_UNIT) ** 2
        self._outputs = outputs
        self._elapsed += 1
        return self._measure(true), -cost, False, self._elapsed >= self._n_steps, {"true": true}

    def reference(self, detune: float = 1.0) -> VelocityPI:
        """The tuned PI controller, with its gains multiplied by ``detune``."""
        gains, integral_gains = ([detune * gain for gain in each] for each in (self.GAINS, self.INTEGRAL_GAINS))
        return VelocityPI(gains, integral_gains, *self.OUTPUT_RANGE)

    @classmethod
    def offset(cls, controller: Any) -> float:
        """A controller's worst steady error after a step of the load, over six set points, in ``ERROR_UNIT``."""
        worst = 0.0
        for seed in range(6):
            env = cls(n_steps=600, change_every=math.inf, load=-0.7 if seed % 2 else 0.7)
            observation, _ = env.reset(seed=seed)
            controller.reset()
            errors = []
            for _ in range(600):
                observation, *_, info = env.step(controller(observation))
                errors.append(np.subtract(info["true"], env._schedule[0]))
            worst = max(worst, np.abs(np.mean(errors[400:], axis=0)).max() / cls.ERROR_UNIT)
        return float(worst)

    @classmethod
    def historian(cls, detune: float, seed: int = 0, n_rows: int = 2880, **options: Any) -> "pd.DataFrame":
        """
        What a historian records of the detuned PI controller, with a stretch in manual, three bad cells and an outage.

        :param options: Arguments of the process
        """
        pandas = require("pandas", "logs")
        env = cls(**{"n_steps": n_rows, "change_every": 180, **options})
        controller = env.reference(detune)
        observation, _ = env.reset(seed=seed)
        rows, modes = [], ["MAN" if 900 <= row < 1020 else "AUTO" for row in range(n_rows)]
        for row, mode in enumerate(modes):
            outputs = controller(observation)
            if mode == "MAN":
                # The operator nudges the output every 30 steps.
                measurements, set_points, outputs = observation.reshape(3, -1)
                if row % 30 == 0:
                    nudges = 5 * np.multiply(cls.INTEGRAL_GAINS, set_points - measurements)
                    outputs = np.clip(outputs + nudges, *cls.OUTPUT_RANGE)
            rows.append(np.concatenate([observation, outputs], dtype=float))
            observation, *_ = env.step(outputs)
        table = pandas.DataFrame(np.round(rows, 4), columns=cls.tags("PV", "SP", "last OP", "OP"))
        table.loc[table.index % 1111 == 333, cls.tags("PV")[0]] = np.nan
        table.insert(0, "Timestamp", pandas.Timestamp("2026-03-02") + pandas.to_timedelta(cls.PERIOD * table.index, "s"))
        return table.assign(MODE=modes)[(table.index < 1800) | (table.index >= 1820)]

    @classmethod
    def historian_reward(cls, table: Any) -> np.ndarray:
        """The reward of each of :meth:`historian`'s rows."""
        cost = 0.0
        for tags in zip(*(cls.tags(kind) for kind in ("PV", "SP", "last OP", "OP")), strict=True):
            measurement, set_point, before, output = (np.asarray(table[tag]) for tag in tags)
            cost = cost + ((set_point - measurement) / cls.ERROR_UNIT) ** 2 + ((output - before) / cls.MOVE_UNIT) ** 2
        return -np.asarray(cost)


class _DeadTime:
    def __init__(self, n_steps: int, first: float) -> None:
        self._waiting = deque([first] * n_steps)

    def __call__(self, value: float) -> float:
        self._waiting.append(value)
        return self._waiting.popleft()


class Exchanger(Process):
    """
    A steam valve (%) holds an outlet temperature (°C), through lags of 20 s and 120 s and a dead time of 60 s.

    The load is the inlet's temperature.

    :param stiction: The valve does not move until the output is this many per cent away from it
    """

    PERIOD, SET_POINT_RANGE, NOISE, ERROR_UNIT, MOVE_UNIT = 10, (55.0, 75.0), 0.15, 1.0, 2.0
    GAINS, INTEGRAL_GAINS = (1.786,), (0.0805,)

    def __init__(self, *args: Any, stiction: float = 1.0, **options: Any) -> None:
        super().__init__(*args, **options)
        self._stiction = stiction

    def _rest_at(self, measurements: list[float], load: float) -> list[float]:
        self._temperature = measurements[0]
        self._heating = self._temperature - (25 + 4 * load)
        self._valve = 50 + (self._heating - 40) / (0.8 * self._gain)
        self._pipe = self._dead_time(6, self._temperature)
        return [self._valve]

    def _respond(self, outputs: list[float], load: float) -> list[float]:
        pull = outputs[0] - self._valve
        if abs(pull) > self._stiction:
            self._valve += pull - math.copysign(self._stiction / 4, pull)
        self._heating = _lag(self._heating, 40 + 0.8 * self._gain * (self._valve - 50), 0.39)
        self._temperature = _lag(self._temperature, 25 + 4 * load + self._heating, 0.08)
        return [self._pipe(self._temperature)]


class PH(Process):
    """A caustic valve (%) holds a tank's pH, after 30 s of dead time. The gain peaks at pH 7. The load is the acid."""

    PERIOD, SET_POINT_RANGE, NOISE, ERROR_UNIT, MOVE_UNIT = 10, (6.0, 8.0), 0.02, 0.2, 2.0
    GAINS, INTEGRAL_GAINS = (11.18,), (1.408,)

    def _rest_at(self, measurements: list[float], load: float) -> list[float]:
        self._electrode = measurements[0]
        # The titration curve: the excess of base is 10^(pH - 7) - 10^(7 - pH).
        self._excess = 2 * math.sinh(math.log(10) * (self._electrode - 7))
        valve = 50 + 2 * (self._excess + 2.5 * load) / self._gain
        self._pipe = self._dead_time(3, valve)
        return [valve]

    def _respond(self, outputs: list[float], load: float) -> list[float]:
        self._excess = _lag(self._excess, self._gain * (self._pipe(outputs[0]) - 50) / 2 - 2.5 * load, 0.1)
        self._electrode = _lag(self._electrode, 7 + math.asinh(self._excess / 2) / math.log(10), 0.6)
        return [self._electrode]


class WoodBerry(Process):
    """
    The distillation column of Wood and Berry (1973): reflux and steam hold the compositions at the top and the bottom.

    All are deviations from the working point. The load is the flow of the feed.
    """

    PERIOD, SET_POINT_RANGE, NOISE, ERROR_UNIT, MOVE_UNIT = 60, (-0.75, 0.75), 0.02, 0.25, 0.05
    OUTPUT_RANGE = (-0.6, 0.6)
    GAINS, INTEGRAL_GAINS = (0.175, -0.111), (0.0217, -0.0093)
    #: From reflux, steam and feed to the top, and then to the bottom. Lags and dead times are in steps.
    PATH_GAINS = (12.8, -18.9, 3.8, 6.6, -19.4, 4.9)
    LAGS = (16.7, 21.0, 14.9, 10.9, 14.4, 13.2)
    DEAD_TIMES = (1, 3, 8, 7, 3, 3)

    def _causes(self, outputs: list[float], load: float) -> list[float]:
        return 2 * [self._gain * outputs[0], self._gain * outputs[1], load / 4]

    def _rest_at(self, measurements: list[float], load: float) -> list[float]:
        gains = np.reshape(self.PATH_GAINS, (2, 3))
        outputs = np.linalg.solve(self._gain * gains[:, :2], measurements - gains[:, 2] * load / 4).tolist()
        causes = self._causes(outputs, load)
        self._pipes = list(map(self._dead_time, self.DEAD_TIMES, causes))
        self._effects = np.multiply(self.PATH_GAINS, causes).tolist()
        return outputs

    def _respond(self, outputs: list[float], load: float) -> list[float]:
        paths = zip(self._effects, self.PATH_GAINS, self.LAGS, self._pipes, self._causes(outputs, load), strict=True)
        self._effects = [_lag(effect, gain * pipe(cause), -math.expm1(-1 / lag)) for effect, gain, lag, pipe, cause in paths]
        return [sum(self._effects[:3]), sum(self._effects[3:])]


def _lag(value: float, target: float, share: float) -> float:
    return value + share * (target - value)
