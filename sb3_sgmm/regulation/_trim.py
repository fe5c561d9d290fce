"""Learn a bounded correction of the law with SGMMQ, shrink it to a few rules, and tune those on the return."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.distillation._gaussians import AlignedGaussians
from sb3_sgmm.distillation._student import ContinuousImitation, Lessons, Student
from sb3_sgmm.evaluation._search import Scores, search
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._control_law import ControlLaw, Trim
from sb3_sgmm.regulation._player import Actor, Episode, Player, step_safely
from sb3_sgmm.regulation._tuning import spread_of
from sb3_sgmm.sgmmq import SGMMQ

N_RULES = 6
#: The trim moves an actuator by at most this share of half its range.
MAX_BOUND = 0.3
#: The mixture's update is tuned for up to about this many steps, and more of them would take minutes.
MAX_LEARNING_STEPS = 60_000


class _OpenLaw:
    """Runs of a law whose step is split, so that a learner can read the trim's inputs and then add the trim."""

    def __init__(self, player: Player, law: ControlLaw, error_width: np.ndarray, count: int) -> None:
        self._plant, self._law, self._error_width = player.plant, law, error_width
        self._state = law.reset()
        self._base = player.base and player.base.start(count)

    def read(self, readings: np.ndarray) -> np.ndarray:
        base = self._base(self._plant.observations(readings)) if self._base else None
        self._demand, self._error, inputs = self._law.demand(self._state, readings, base)
        return self._law.trim_inputs(*inputs, self._error_width)

    def move(self, trim: np.ndarray) -> np.ndarray:
        return self._law.move(self._state, self._demand + trim, self._error)


class TrimEnv(gym.Env):
    """
    The plant under the law. An observation is the trim's inputs, and an action is the trim as a share of its bound.

    :param episodes: Of the law alone. They set the bound, and what a trip or a crossed limit costs
    """

    def __init__(self, player: Player, law: ControlLaw, episodes: list[Episode]) -> None:
        self.player, self.law = player, law
        readings, actions, rewards = (np.concatenate([each[part] for each in episodes]) for part in range(3))
        self.error_width = np.maximum(2 * np.median(np.abs(readings @ law.error_matrix), axis=0), 1e-9)
        half_range = (law.high - law.low) / 2
        self.bound = np.clip(1.0 * spread_of(actions), MAX_BOUND / 3 * half_range, MAX_BOUND * half_range)
        self._worst_reward = float(np.quantile(rewards, 0.01))
        self._penalty = 2 * float(rewards.max() - self._worst_reward)
        self.observation_space = spaces.Box(-np.inf, np.inf, (law.n_readings + 2 * len(law.measured) + len(law.low),))
        self.action_space = spaces.Box(-1, 1, law.low.shape)
        self._n_episodes = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        plant = self.player.plant
        self._readings = plant.reset(np.array(self.player.new_seeds(1)), np.array([self._n_episodes % plant.n_variants]))
        self._n_episodes += 1
        self._run, self._elapsed = _OpenLaw(self.player, self.law, self.error_width, 1), 0
        return self._run.read(self._readings)[0].astype(np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        player = self.player
        self._readings, rewards, terminated, truncated = step_safely(
            player.plant, self._run.move(self.bound * action), self._readings
        )
        player.spend(1)
        self._elapsed += 1
        reward = float(rewards[0])
        has_tripped = bool(terminated[0]) and self._elapsed != player.time_limit
        if has_tripped:
            # Or a trip would be a way out of the costs to come.
            reward += 100 * min(self._worst_reward, 0)
        if player.targets.limits and (player.targets.margins(self._readings) < 0).any():
            reward -= self._penalty
        is_cut = not has_tripped and bool(terminated[0] or truncated[0] or self._elapsed >= player.horizon)
        return self._run.read(self._readings)[0].astype(np.float32), reward, has_tripped, is_cut, {}


class LearnedTrim:
    """An SGMMQ's trim, which is trained here for at most ``n_steps``."""

    def __init__(self, env: TrimEnv, n_steps: float, rng: np.random.Generator) -> None:
        self._env = env
        model = SGMMQ("MlpPolicy", env, seed=int(rng.integers(2**31)))
        # Its advice is about settings that regulate does not offer, and its result is tested anyway.
        model.trainer.is_quiet = True
        model.learn(int(min(n_steps, MAX_LEARNING_STEPS)))
        self._mixture = PlainMixture.from_model(model)
        self.n_components = self._mixture.n_components
        assert model.replay_buffer is not None
        self._explored = model.replay_buffer.observations[: model.replay_buffer.size(), 0].astype(float)

    def _shares(self, inputs: np.ndarray) -> np.ndarray:
        return self._mixture.actuators.greedy(self._mixture.state_sums(inputs))

    def actor(self, rows: np.ndarray) -> Actor:
        env = self._env
        run = _OpenLaw(env.player, env.law, env.error_width, len(rows))
        return lambda readings: run.move(env.bound * self._shares(run.read(readings)))

    def _inputs_under(self, trim: Callable[[np.ndarray], np.ndarray], n_episodes: int) -> np.ndarray:
        """Play a trim, given as a function from its inputs to its output, and return those inputs."""
        env, met = self._env, []

        def make_actor(rows: np.ndarray) -> Actor:
            run = _OpenLaw(env.player, env.law, env.error_width, len(rows))

            def act(readings: np.ndarray) -> np.ndarray:
                met.append(run.read(readings))
                return run.move(trim(met[-1]))

            return act

        env.player.run(make_actor, 1, env.player.new_seeds(n_episodes))
        return np.concatenate(met)

    def shrunk(self, n_episodes: int, rng: np.random.Generator) -> "Rules":
        """A few axis-aligned Gaussians that imitate it in its own states, and then also in theirs, as in DAgger."""
        env = self._env
        own = self._inputs_under(lambda inputs: env.bound * self._shares(inputs), n_episodes)
        parts = [own, self._explored[len(self._explored) // 3 :]]
        sample = np.concatenate([rng.choice(part, 3000) for part in parts])
        center, spread = np.median(sample, axis=0), spread_of(sample)

        def lessons() -> Lessons:
            inputs = np.concatenate([rng.choice(part, 3000) for part in parts])
            rows = ((inputs - center) / np.where(spread > 0, spread, np.inf)).astype(np.float32)
            # Far states are rare, and a few rules cannot serve those too.
            return Lessons(rows, self._shares(inputs), 1 / (1 + np.mean(rows**2, axis=1)))

        ones = np.ones(len(env.bound))
        imitation, first = ContinuousImitation(BoxActuators.between(-ones, ones)), lessons()
        rivals = [Student.start(AlignedGaussians(), imitation, N_RULES, first, rng) for _ in range(3)]
        student = min(rivals, key=lambda rival: rival.fit(first, 200, 0.15, rng))
        student.fit(first, 400, 0.06, rng)
        parts.append(self._inputs_under(Rules(env, student.parameters, center, spread).trim(1.0), n_episodes))
        second = lessons()
        student.fit(second, 600, 0.06, rng)
        return Rules(env, student.pruned(second, rng).parameters, center, spread)


class Rules:
    """A student's numbers, on standardised inputs and with votes as shares of the bound."""

    def __init__(self, env: TrimEnv, parameters: dict[str, np.ndarray], center: np.ndarray, spread: np.ndarray) -> None:
        self._env, self._center, self._spread = env, center, spread
        self._parameters = {name: part.astype(float) for name, part in parameters.items()}
        self._parameters["sharpness"] *= spread > 0

    def on_errors(self) -> "Rules":
        """Other rules, with no votes yet: one for each sign of each loop's error, and of its rate if the loops are few."""
        law = self._env.law
        n_inputs = len(law.measured) * (2 if 4 * len(law.measured) <= N_RULES + 2 else 1)
        picks = np.eye(len(self._center))[law.n_readings + np.arange(n_inputs)]
        means = np.concatenate([picks, -picks])
        zeros = {"log_heights": np.zeros(len(means)), "votes": np.zeros((len(means), len(law.low)))}
        return Rules(self._env, {"means": means, "sharpness": 0.7 * np.abs(means), **zeros}, self._center, self._spread)

    def law(self, strength: float, changes: dict[str, np.ndarray] | None = None) -> ControlLaw:
        return replace(self._env.law, trim=self.trim(strength, changes))

    def trim(self, strength: float, changes: dict[str, np.ndarray] | None = None) -> Trim:
        """The trim in the user's units, with its votes multiplied by ``strength`` and then ``changes`` added."""
        numbers = self._parameters | {"votes": strength * self._parameters["votes"]}
        numbers |= {name: numbers[name] + change for name, change in (changes or {}).items()}
        return Trim(
            means=self._center + self._spread * numbers["means"],
            sharpness=np.abs(numbers["sharpness"]) / np.where(self._spread > 0, self._spread, 1),
            log_heights=numbers["log_heights"],
            votes=self._env.bound * numbers["votes"],
            bound=self._env.bound,
            error_width=self._env.error_width,
        )

    def tuned(self, strength: float, n_steps: float, rng: np.random.Generator) -> ControlLaw:
        """Search the votes and the heights, and also the means if the steps pay for several episodes for each number."""
        player, parameters = self._env.player, self._parameters
        step_sizes = {name: np.full_like(parameters[name], 0.2) for name in ("votes", "log_heights")}
        step_sizes["votes"] *= strength
        is_used = parameters["sharpness"] != 0
        if n_steps > 10 * is_used.sum() * player.episode_steps:
            step_sizes["means"] = 0.15 * is_used
        ends = np.cumsum([np.count_nonzero(sizes) for sizes in step_sizes.values()])

        def law_at(numbers: np.ndarray) -> ControlLaw:
            changes = {name: sizes.copy() for name, sizes in step_sizes.items()}
            for change, part in zip(changes.values(), np.split(numbers, ends[:-1]), strict=True):
                change[change != 0] *= part
            return self.law(strength, changes)

        def score(candidates: np.ndarray, seeds: list[int]) -> Scores:
            return player.scores(player.play([law_at(numbers) for numbers in candidates], seeds))

        return law_at(search(score, np.zeros(ends[-1]), 1.0, n_steps, player.episode_steps, player.seeds, rng))
