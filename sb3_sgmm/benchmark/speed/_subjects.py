"""The models that are timed."""

import copy
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import rl_zoo3
import torch as th
from stable_baselines3.common.logger import Logger

from sb3_sgmm.model._manifold import geoopt, optional_torchscript
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.training._replay import Sampler
from sb3_sgmm.zoo._config import read_yaml

LANDER = "LunarLander-v3"
N_ACTIONS = 4


class Noise(gym.Env):
    """Random observations and rewards of any size, at almost no cost."""

    def __init__(self, n_features: int, action_space: gym.Space | None = None) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n_features,))
        self.action_space = gym.spaces.Discrete(N_ACTIONS) if action_space is None else action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self.np_random.standard_normal(self.observation_space.shape, np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        return self.reset()[0], self.np_random.normal(), self.np_random.random() < 0.01, False, {}


def zoo_settings(algo: str, env_id: str) -> dict[str, Any]:
    """The zoo's tuned entry for one of its algorithms on a task."""
    return read_yaml(Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml")[env_id]


def zoo_dqn(algorithm: Callable[..., Any]) -> Any:
    """SB3's or SBX's DQN on the lander, with the zoo's tuned settings."""
    settings = zoo_settings("dqn", LANDER)
    del settings["n_timesteps"]
    settings["policy_kwargs"] = eval(settings["policy_kwargs"])  # Python source, which the zoo evaluates too.
    return algorithm(env=gym.make(LANDER), seed=0, device="cpu", **settings)


def updater(model: Any) -> Callable[[], Any]:
    """One update of a model that has a filled buffer: sampling and the target's average included."""
    model.set_logger(Logger(None, []))
    if not isinstance(model, SGMMQ):
        return functools.partial(model.train, 1, model.batch_size)
    # The first call fits the scaling. The bare update after it never changes the model's size.
    model.train(1, model.batch_size)
    assert model.replay_buffer is not None
    trainer = model.trainer
    sampler = Sampler(model.replay_buffer, model.batch_size, model.policy.first_action, follows_greedy_steps=True)
    objective = trainer.scheduled_at(0).objective
    return functools.partial(trainer.stepper.updater(sampler, model.gamma, None, objective), model.tau)


def replayed_steps(model: SGMMQ, env_id: str, n_steps: int) -> Callable[[], None]:
    """A function that takes ``n_steps`` in the bare environment, with the actions that the model would take."""
    env, actions = gym.make(env_id), []
    observation = env.reset(seed=0)[0]
    for _ in range(n_steps):
        actions.append(model.predict(observation)[0][()])
        observation, _, terminated, truncated, _ = env.step(actions[-1])
        if terminated or truncated:
            observation = env.reset()[0]

    def replay() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return replay


def kernel_steps(model: SGMMQ, n_steps: int) -> Callable[[], None]:
    """A function that runs only the kernels of ``n_steps`` steps, on a copy of the model."""
    twin = copy.deepcopy(model)
    update = updater(twin)
    predict = twin.q_net.packed().predict_row

    def run() -> None:
        for _ in range(n_steps):
            predict()
            update()

    return run


def warmed_up(algorithm: Callable[..., Any], n_features: int, batch_size: int, **settings: Any) -> Any:
    """A model with 1,000 transitions of noise in its buffer."""
    common = {"learning_starts": 1000, "buffer_size": 1000, "learning_rate": 1e-4, "seed": 0, "device": "cpu"}
    return algorithm("MlpPolicy", Noise(n_features), batch_size=batch_size, **common, **settings).learn(1000)


def sgmmq(n_components: int, n_features: int, batch_size: int, backend: str = "auto") -> SGMMQ:
    """The paper's model, with Gaussians on the observation itself."""
    return warmed_up(
        SGMMQ, n_features, batch_size, backend=backend, policy_kwargs={"n_components": n_components, "projection_dim": None}
    )


def stock_geoopt_update(n_components: int, n_features: int, batch_size: int) -> Callable[[], None]:
    """The paper's update written plainly: autograd, and covariances on geoopt's own manifold. It samples nothing."""
    factors = th.nn.Parameter(0.2 * th.randn(3, n_components, N_ACTIONS))
    means = th.nn.Parameter(th.randn(n_components, n_features))
    identities = th.eye(n_features).repeat(n_components, 1, 1)
    covariances = geoopt.ManifoldParameter(n_features * identities, geoopt.SymmetricPositiveDefinite())
    optimizer = geoopt.optim.RiemannianAdam([factors, means, covariances], lr=1e-4)
    states, next_states = th.randn(2, batch_size, n_features)
    actions, rewards = th.randint(N_ACTIONS, (batch_size, 1)), th.randn(batch_size, 1)

    def q_values(states: th.Tensor, precisions: th.Tensor) -> th.Tensor:
        offsets = states - means.unsqueeze(1)
        return th.exp(-(offsets @ precisions * offsets).sum(dim=2)).T @ factors.prod(dim=0)

    def update() -> None:
        precisions = th.linalg.inv(covariances)
        with th.no_grad():
            goals = rewards + 0.99 * q_values(next_states, precisions).amax(dim=1, keepdim=True)
        optimizer.zero_grad()
        ((q_values(states, precisions).gather(1, actions) - goals).square().mean() + 1e-3 * factors.square().sum()).backward()
        optimizer.step()

    # geoopt keeps what its first step scripts, so the timed steps need no such context.
    with optional_torchscript():
        update()
    return update


def multiply_adds(model: SGMMQ) -> int:
    """The multiply-adds in an update's matrix products. Exponentials, Adam and sampling are not counted."""
    size, n_actions = model.q_net.mixture.n_features, model.q_net.mixture.n_actions
    per_state = (size + 1) * (size + 2) // 2 + n_actions
    # The model at s, the target at s', and the backward pass.
    passes = 3
    # W'W for the model and the target, two products for W scatter W', two for the retraction.
    return model.n_components * (passes * model.batch_size * per_state + 6 * size**3)
