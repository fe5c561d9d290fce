"""``SGMMQ.best_of``: the runs of a model that is built in Python."""

import io
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.evaluation._environments import restore_statistics, running_statistics
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.evaluation._scoring import CURVE_STREAM, episode_seeds
from sb3_sgmm.evaluation._selection import Run, choose, plan_runs, with_fresh_scores
from sb3_sgmm.model._actions import Actuators

EnvMaker = Callable[[], gym.Env | VecEnv]
#: A model's archive, and the statistics of its environment's normalisers.
_Saved = tuple[bytes, dict[str, Any]]


@dataclass(frozen=True)
class Training:
    """What the runs share. Called with a run, it trains and scores that one."""

    algorithm: Any
    policy: Any
    make_env: EnvMaker
    total_timesteps: int
    kwargs: dict[str, Any]
    seed: int
    n_episodes: int
    max_episode_steps: int

    @classmethod
    def checked(
        cls,
        algorithm: Any,
        policy: Any,
        env: Any,
        total_timesteps: int,
        kwargs: dict[str, Any],
        seed: int | None,
        n_episodes: int,
        max_episode_steps: int,
    ) -> "Training":
        return cls(
            algorithm,
            policy,
            _maker(env),
            whole(1)("total_timesteps", total_timesteps),
            kwargs,
            int(np.random.default_rng().integers(2**30)) if seed is None else whole(0)("seed", seed),
            whole(1)("n_eval_episodes", n_episodes),
            whole(1)("max_episode_steps", max_episode_steps),
        )

    def __call__(self, run: Run) -> tuple[_Saved, list[float]]:
        archive = io.BytesIO()
        with closing(self.make_env()) as env:
            model = self.algorithm(self.policy, env, seed=run.seed, **self.kwargs, **run.settings)
            model.learn(self.total_timesteps, tb_log_name=f"{self.algorithm.__name__}_seed_{run.seed}")
            model.save(archive)
            saved = archive.getvalue(), running_statistics(model.env)
        # What is scored is what the user would get: the saved model, in an environment that training has not touched.
        with closing(self.make_env()) as env:
            return saved, self.score(env, self.loaded(saved, env), CURVE_STREAM, self.n_episodes)

    def loaded(self, saved: _Saved, env: gym.Env | VecEnv) -> Any:
        model = self.algorithm.load(io.BytesIO(saved[0]), env, device=self.kwargs.get("device", "auto"))
        restore_statistics(model.env, saved[1])
        return model

    def score(self, env: gym.Env | VecEnv, player: Any, stream: int, n_episodes: int) -> list[float]:
        # Halved, since the seeds count up from it and some environments take only 32 bits.
        first_seed = episode_seeds(self.seed, stream, 1)[0] // 2
        return play(player, env, n_episodes, first_seed, self.max_episode_steps).returns.tolist()


def best_of(
    training: Training,
    n_runs: int,
    vary: Mapping[str, Iterable[Any]] | None,
    n_jobs: int | None,
    scheduler: str | None,
    verbose: int,
) -> Any:
    runs = plan_runs(n_runs, vary, training.seed)
    if twice := training.kwargs.keys() & runs[0].settings.keys():
        raise ValueError(f"{min(twice)} is both an argument and in vary. Keep one of them.")
    own_env = training.make_env()
    if not isinstance(own_env, gym.Env | VecEnv):
        raise ValueError(f"env must return a Gymnasium environment or a VecEnv, not a {type(own_env).__name__}.")
    best: deque[_Saved] = deque(maxlen=1)
    try:
        report = choose(
            training,
            runs,
            best.append,
            _ids(own_env),
            training.n_episodes,
            n_jobs,
            scheduler,
            verbose > 0,
        )
    except BaseException:
        own_env.close()
        raise
    with uninterrupted():
        model = training.loaded(best[0], own_env)
    actuators = Actuators.from_space(own_env.action_space)
    report = with_fresh_scores(report, model, partial(training.score, own_env), actuators, model.use_masking)
    model._best_of = asdict(report)
    if verbose > 0:
        print(f"\n{report}")
    return model


def _maker(env: Any) -> EnvMaker:
    if isinstance(env, str):
        return partial(_made, env)
    if isinstance(env, VecEnv) or not (isinstance(env, gym.Env) or callable(env)):
        raise ValueError(
            f"Each run needs an environment of its own. Pass an id, a Gymnasium environment to copy, or a function that "
            f"makes an environment or a VecEnv, not a {type(env).__name__}."
        )
    try:
        pickled = cloudpickle.dumps(env)
    except Exception as error:  # Pickling can raise anything.
        raise ValueError(f"env cannot be sent to the workers ({error}). Pass a function that makes a new one.") from error
    return partial(cloudpickle.loads, pickled) if isinstance(env, gym.Env) else env


def _made(env_id: str) -> gym.Env:
    try:
        return gym.make(env_id)
    except gym.error.UnregisteredEnv as error:
        raise ValueError(f"Cannot make '{env_id}': {error}") from error


def _ids(env: gym.Env | VecEnv) -> set[str]:
    specs = [env.unwrapped.spec] if isinstance(env, gym.Env) else env.get_attr("spec") if env.has_attr("spec") else []
    return {spec.id for spec in specs if spec is not None}
