"""What the parts of training may know of the algorithm. They read it anew each time, because users assign settings."""

from typing import Any, Protocol

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.policies import SGMMQPolicy


class Learner(Protocol):
    policy: SGMMQPolicy
    env: VecEnv | None
    observation_space: spaces.Space
    action_space: spaces.Space
    n_envs: int
    device: th.device
    replay_buffer: ReplayBuffer | None
    replay_buffer_class: type[ReplayBuffer] | None
    replay_buffer_kwargs: dict[str, Any]
    buffer_size: int
    optimize_memory_usage: bool
    n_steps: int
    batch_size: int
    learning_starts: int
    gamma: float
    tau: float
    target_update_interval: int
    max_grad_norm: float | None
    sparsity_coef: float
    sparsity_warmup: bool
    merge_redundant: bool
    max_components: int | None
    reseed_fraction: float
    advantage_coef: float
    huber_delta: float | None
    scale_observations: bool
    scale_rewards: bool
    use_masking: bool
    _penalty_coef: float
    _log_updates: int
    _imitates: bool
    _examples: np.ndarray | None
    #: The wrapper that turns what the buffer holds into what the policy sees.
    _vec_normalize_env: VecNormalize | None

    @property
    def n_components(self) -> int: ...
