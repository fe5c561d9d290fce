"""Build a model from its settings, and keep it true to them through assignments, copies and loads."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule

from sb3_sgmm.common import arguments
from sb3_sgmm.common.persistence import Location, PersistentAlgorithm
from sb3_sgmm.model.limits import check_spaces
from sb3_sgmm.policies import DEFAULT_COMPONENTS, SGMMQPolicy
from sb3_sgmm.training import schedules
from sb3_sgmm.training.masks import MaskReader
from sb3_sgmm.training.replay import Sampler, make_buffer
from sb3_sgmm.training.trail import Trail
from sb3_sgmm.training.upkeep import Upkeep
from sb3_sgmm.updates import make_stepper

#: Told from a user's 0.15 by being this very object.
DEFAULT_TAU = 0.15
#: Rebuilt by ``_setup_training``, and so not saved.
_TRAINING_STATE = ("_stepper", "_sampler", "_masks", "_trail", "_greedy_choice", "_upkeep", "_settled", "_scheduled")
#: Settings that were used up in building the buffer and the policy.
_STRUCTURAL = ("buffer_size", "n_steps", "optimize_memory_usage", "use_masking", "replay_buffer_class", "policy_kwargs")


class AssembledAlgorithm(PersistentAlgorithm):
    """The parts of a model: policy, buffer, stepper and upkeep."""

    policy: SGMMQPolicy
    backend: str
    max_components: int | None
    target_update_interval: int
    _chooses_device: bool
    # Defaults on the class also serve models that were pickled before these existed.
    use_masking = False
    #: Steps of the model's life, through every ``learn`` and load. In a loop of the user's own, an update is a step.
    _lifetime_steps = 0
    _is_learning = False
    _last_seed: int | None = None

    @property
    def n_components(self) -> int:
        """The number of live Gaussians."""
        return self.policy.q_net.mixture.n_components

    def _setup_model(self) -> None:
        # Checked here and not in __init__, because load() writes its overrides straight into the attributes.
        has_default_tau = self.tau is DEFAULT_TAU
        for name, check in arguments.ALGORITHM_CHECKS.items():
            setattr(self, name, check(name, getattr(self, name)))
        if has_default_tau:
            arguments.warn_of_a_slow_target(self.target_update_interval, self.tau)
        if not (isinstance(self.policy_class, type) and issubclass(self.policy_class, SGMMQPolicy)):
            raise ValueError(f"SGMMQ cannot train {self.policy_class}. Pass 'MlpPolicy' or 'MultiInputPolicy'.")
        if not hasattr(self, "observation_space"):
            raise ValueError("SGMMQ needs an environment. Pass one, or its id; to use a saved model, call SGMMQ.load().")
        own_arguments = self.policy_kwargs if self.policy_class.__init__ is not SGMMQPolicy.__init__ else ()
        self.policy_kwargs = arguments.checked_policy_kwargs(self.policy_kwargs, own_arguments)
        flattens = self.policy_kwargs.get("features_extractor_class", FlattenExtractor) is FlattenExtractor
        n_components = self.policy_kwargs.get("n_components", DEFAULT_COMPONENTS)
        check_spaces(
            self.observation_space, self.action_space, n_components, flattens, self.policy_kwargs.get("projection_dim", "auto")
        )
        if self._chooses_device and (flattens or self.backend == "numba"):
            self.device = th.device("cpu")
        self._setup_policy_and_buffer()
        self._setup_training()

    def _after_load(self, saved: dict[str, Any], given: dict[str, Any]) -> None:
        if "lr_schedule" in given:
            self.lr_schedule = given["lr_schedule"]
        if "tau" not in given and self.target_update_interval > saved.get("target_update_interval", math.inf):
            arguments.warn_of_a_slow_target(self.target_update_interval, self.tau)

    def _setup_policy_and_buffer(self) -> None:
        # SB3 writes its choice of buffer into the arguments, where it would outlive a change of n_steps or gamma,
        # and it knows neither masks nor Tuples. So it makes the policy alone.
        given = self.replay_buffer_class, self.replay_buffer_kwargs
        self.replay_buffer_kwargs, self.replay_buffer_class = dict(self.replay_buffer_kwargs), ReplayBuffer
        buffer, n_steps = self.replay_buffer, self.n_steps
        self.replay_buffer, self.n_steps = NotImplemented, 1
        try:
            super()._setup_model()
        finally:
            self.replay_buffer, self.n_steps = buffer, n_steps
            self.replay_buffer_class, self.replay_buffer_kwargs = given
        # A model loaded only to act gets no buffer.
        if buffer is None and self.env is not None:
            self.replay_buffer = make_buffer(self)

    def _setup_training(self) -> None:
        self._stepper = make_stepper(self.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self._sampler: Sampler | None = None
        self._masks: MaskReader | None = None
        self._trail = Trail()
        self._upkeep = Upkeep(self)  # type: ignore[arg-type]
        self._trained_at = self._lifetime_steps
        self._settled = {name: copy.copy(getattr(self, name)) for name in (*_STRUCTURAL, "backend")}
        if not hasattr(self, "_logger"):
            self._logger = Logger(None, [])

    def _setup_lr_schedule(self) -> None:
        default = LinearSchedule(schedules.PEAK_LEARNING_RATE, 0.0, 1.0)
        self.lr_schedule = FloatSchedule(default if self.learning_rate is None else self.learning_rate)
        self._scheduled = (self.learning_rate, self.lr_schedule)

    def _follow_rate_assignments(self) -> None:
        """Obey whichever of ``lr_schedule`` and ``learning_rate`` the user has assigned."""
        if self.lr_schedule is not self._scheduled[1]:
            self.learning_rate = self.lr_schedule
        if self.learning_rate is not self._scheduled[0]:
            self.learning_rate = arguments.ALGORITHM_CHECKS["learning_rate"]("learning_rate", self.learning_rate)
            self._setup_lr_schedule()

    def _follow_assignments(self) -> None:
        """Check the settings again, since users assign them, and obey those that need more than to be read."""
        self._follow_rate_assignments()
        for name, check in arguments.ALGORITHM_CHECKS.items():
            if name != "learning_rate":
                setattr(self, name, check(name, getattr(self, name)))
        for name in _STRUCTURAL:
            if getattr(self, name) != self._settled[name]:
                way = "Make a new model" if name == "policy_kwargs" else f"Save it, and call load(path, env, {name}=...)"
                raise ValueError(f"{name} was assigned, but cannot change on a model that is built. {way}, or set it back.")
        if self.backend != self._settled["backend"]:
            self._stepper = make_stepper(self.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
            self._settled["backend"] = self.backend

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto") -> None:
        """Load parameters from an archive or from ``get_parameters()``, taking on their sizes and units."""
        super().set_parameters(load_path_or_dict, exact_match, device)
        self._upkeep.notice_new_parameters()

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the generators and the environment, also one that is set later."""
        super().set_random_seed(seed)
        self._last_seed = self._last_seed if seed is None else seed

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """Set the environment to learn from. A model loaded without one gets its replay buffer now."""
        is_first = self.env is None
        super().set_env(env, force_reset)
        if is_first and self._last_seed is not None:
            self.set_random_seed(self._last_seed)
        if self.replay_buffer is None:
            self.replay_buffer = make_buffer(self)

    def save(self, path: Location, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        self._follow_rate_assignments()
        super().save(path, exclude, include)

    def _excluded_save_params(self) -> list[str]:
        unsaved = ("lr_schedule", "_chooses_device", "_is_learning", "_last_seed", "_has_warned_of_masks")
        return [*super()._excluded_save_params(), *_TRAINING_STATE, *unsaved]

    def __getstate__(self) -> dict[str, Any]:
        # A logger holds open files, and a copied environment may not be where the original is.
        self._follow_rate_assignments()
        state = {name: value for name, value in vars(self).items() if name not in (*_TRAINING_STATE, "_logger")}
        due = {name: value for name, value in vars(self._upkeep).items() if name not in ("model", "_sampler")}
        return {**state, "_custom_logger": False, "_last_obs": None, "_is_learning": False, "_upkeep": due}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._setup_lr_schedule()
        self._setup_training()
        vars(self._upkeep).update(state.get("_upkeep", {}))
