"""What upkeep may know of the algorithm: public attributes, read anew each time because users may assign them."""

from typing import Protocol

from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.policies import SGMMQPolicy


class Learner(Protocol):
    policy: SGMMQPolicy
    replay_buffer: ReplayBuffer | None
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

    @property
    def n_components(self) -> int: ...

    def get_vec_normalize_env(self) -> VecNormalize | None: ...
