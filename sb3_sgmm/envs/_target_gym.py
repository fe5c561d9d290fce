"""TargetGym's plants as Gymnasium environments, with the PID controller and the returns that it records for each."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require

jax = require("jax", "targetgym")
try:
    registry, provenance, experts = (
        importlib.import_module(f"target_gym.{name}") for name in ("registry", "provenance", "experts.pid")
    )
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"This needs '{error.name}', which is not installed. Install the 'targetgym' extra, and then: "
        "pip install --no-deps target-gym==0.6.1 gymnax==1.1.0",
        name=error.name,
    ) from error

#: TargetGym recorded its baselines on the episodes of the seeds below this.
N_RECORDED_EPISODES = 10


class _Compiled:
    """
    A plant's reset and step for a batch of runs, each as one compiled call from one array to another.

    JAX takes longer to pass a tree of small arrays than to step most plants. A run is therefore one row: the observation,
    the reward, whether it has terminated, the four halves of its key, and the state.
    """

    def __init__(self, name: str) -> None:
        self.entry = registry.REGISTRY[name]
        self.plant, self.parameters = self.entry.make_env(), self.entry.make_test_params()
        observation, state = jax.eval_shape(lambda key: self.plant.reset_env(key, self.parameters), jax.random.PRNGKey(0))
        self.n_readings = observation.size
        self._leaves, self._tree = jax.tree.flatten(state)
        self.reset = jax.jit(jax.vmap(self._reset))
        self.step = jax.jit(jax.vmap(self._step))

    def _row(self, observation: Any, reward: Any, terminated: Any, key: Any, state: Any) -> Any:
        parts = [observation, reward, terminated, key >> 16, key & 0xFFFF, *jax.tree.leaves(state)]
        return jax.numpy.concatenate([jax.numpy.ravel(part).astype("float32") for part in map(jax.numpy.asarray, parts)])

    def _reset(self, seed: Any) -> Any:
        key = jax.random.PRNGKey(seed)
        observation, state = self.plant.reset_env(key, self.parameters)
        return self._row(observation, 0, 0, key, state)

    def _step(self, row: Any) -> Any:
        """The action follows the row."""
        sizes = [self.n_readings + 2, 2, 2, *(leaf.size for leaf in self._leaves)]
        _, upper, lower, *parts, action = jax.numpy.split(row, np.cumsum(sizes))
        key = upper.astype("uint32") << 16 | lower.astype("uint32")
        leaves = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, self._leaves, strict=True)]
        observation, state, reward, terminated, _ = self.plant.step_env(
            key, jax.tree.unflatten(self._tree, leaves), action, self.parameters
        )
        return self._row(observation, reward, terminated, key, state)


_compiled = functools.cache(_Compiled)


class TargetRuns:
    """Runs of one plant side by side. A batch is padded to ``width``, since each size has to be compiled."""

    width = 16

    def __init__(self, name: str) -> None:
        self._name = name
        self.n_steps = int(_compiled(name).parameters.max_steps_in_episode)

    def reset(self, seeds: np.ndarray) -> np.ndarray:
        compiled = _compiled(self._name)
        self._count, self._elapsed = len(seeds), 0
        self._padding = np.arange(1 if len(seeds) == 1 else self.width) % len(seeds)
        self._rows = np.asarray(compiled.reset(np.asarray(seeds, np.uint32)[self._padding]))
        return self._rows[: self._count, : compiled.n_readings].astype(float)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        compiled = _compiled(self._name)
        self._rows = np.asarray(compiled.step(np.concatenate([self._rows, actions[self._padding]], axis=1, dtype=np.float32)))
        self._elapsed += 1
        shown = self._rows[: self._count, : compiled.n_readings + 2].astype(float)
        return shown[:, :-2], shown[:, -2], shown[:, -1] != 0, np.full(self._count, self._elapsed >= self.n_steps)


class TargetPlant(gym.Env):
    """
    One of TargetGym's plants. Its reward pays for every halving of the error.

    :param name: TargetGym's, such as "four_tank"
    """

    def __init__(self, name: str) -> None:
        if name not in registry.REGISTRY:
            raise ValueError(f"TargetGym has no plant {name!r}. It has {', '.join(registry.REGISTRY)}.")
        self.name = name
        self._runs = TargetRuns(name)
        compiled = _compiled(name)
        actions = compiled.plant.action_space(compiled.parameters)
        self.observation_space = spaces.Box(-np.inf, np.inf, (compiled.n_readings,))
        low, high = (np.full(actions.shape, bound, np.float32) for bound in (actions.low, actions.high))
        self.action_space = spaces.Box(low, high)
        columns = (
            np.atleast_1d(index).tolist() for index in (compiled.plant.obs_value_index, compiled.plant.obs_target_index)
        )
        #: As ``regulate`` and ``compare`` take them.
        self.set_points = dict(zip(*columns, strict=True))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        episode = self.np_random.integers(N_RECORDED_EPISODES, 2**31) if seed is None else seed
        return self._runs.reset(np.array([episode]))[0].astype(np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        readings, rewards, terminated, truncated = self._runs.step(np.reshape(action, (1, -1)))
        return readings[0].astype(np.float32), float(rewards[0]), bool(terminated[0]), bool(truncated[0]), {}

    def side_by_side(self) -> TargetRuns:
        """The same episodes, many in one call."""
        return TargetRuns(self.name)

    def reference(self) -> "TargetPID":
        return TargetPID(_compiled(self.name).entry.make_pid)

    def recorded_returns(self, controller: str) -> list[float]:
        """Those of "pid" or "mpc", on the episodes of the first seeds. The MPC sees the plant's hidden state."""
        return provenance.load_recorded_baselines()[self.name][f"{controller}_returns"]


class TargetPID:
    """The tuned PID controller that TargetGym ships for a plant."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._pid = make()
        self.reset()

    def reset(self) -> None:
        self._pid.reset()

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        pid = self._pid
        if isinstance(pid, experts.StatefulPatrolPID):
            action, pid.state = _patrol_step()(pid.state, observation)
        else:
            action = getattr(pid, "step", pid)(observation)
        return np.atleast_1d(np.asarray(action, np.float32))


@functools.cache
def _patrol_step() -> Callable[[Any, np.ndarray], tuple[Any, Any]]:
    """This one controller is written in JAX. As shipped, it is not compiled, and a step takes 2 ms."""
    return jax.jit(functools.partial(experts.patrol_pid_step, registry.REGISTRY["patrol"].make_pid().params))
