"""Any function, mixture or model as a policy on batches of raw observations."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.common._callables import accepts, parameters_of, reset_of
from sb3_sgmm.evaluation._environments import normalizer_for
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._observations import Part, keyed, layout_of
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._masks import offers_masks

#: From a batch of observations, their masks or None, and whether their episodes have just begun, to a batch of actions.
Policy = Callable[[Any, np.ndarray | None, bool], np.ndarray]


class Predictor(Protocol):
    """An SB3 model or policy, a ``PlainMixture``, or whatever else ``evaluate_policy`` takes."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]: ...


ControllerLike = Predictor | Callable[..., Any]


class ActionError(ValueError):
    """A controller's ``answer`` is no action of the environment."""

    answer: Any


def combine(function: Callable[[Sequence[np.ndarray]], Any], batches: Sequence[Any]) -> Any:
    """Apply ``function`` to several batches of observations, part by part if they are dicts or tuples."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: function([batch[key] for batch in batches]) for key in first}
    return tuple(map(function, zip(*batches, strict=True))) if isinstance(first, tuple) else function(batches)


def select(batch: Any, rows: Any) -> Any:
    """Some of a batch of observations."""
    return combine(lambda parts: parts[0][rows], [batch])


def count(batch: Any) -> int:
    """The number of observations in a batch."""
    return len(_arrays(batch)[0])


def _arrays(batch: Any) -> list[np.ndarray]:
    return list(keyed(batch).values()) if isinstance(batch, dict | tuple) else [batch]


def is_model(controller: Any) -> bool:
    """Whether it is a mixture, or a model or a policy of SB3, whose spaces are known and which takes batches."""
    if isinstance(controller, BaseAlgorithm):
        controller = getattr(controller, "policy", None)
    return isinstance(controller, BasePolicy | MixtureData)


def needs_masks(model: Any) -> bool:
    """MaskablePPO always needs masks. SGMMQ takes them too, and says whether it needs them."""
    if hasattr(model, "use_masking"):
        return model.use_masking
    return is_model(model) and not isinstance(model, SGMMQPolicy) and "action_masks" in parameters_of(model.predict)


def random_policy(actuators: Actuators, rng: np.random.Generator) -> Policy:
    def act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        if isinstance(actuators, BoxActuators):
            return actuators.unscale(rng.uniform(-1, 1, (count(observations), len(actuators.counts))))
        return actuators.greedy(rng.random((count(observations), actuators.n_columns)), masks)

    return act


class ModelPolicy:
    """A model's ``predict`` as a greedy ``Policy``, which carries a recurrent model's state through each episode."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._takes_state = "episode_start" in parameters_of(model.predict)
        self.state: Any = None

    def __call__(self, observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        options: dict[str, Any] = {} if masks is None else {"action_masks": masks}
        if is_start:
            self.state = None
        if self._takes_state or self.state is not None:
            options["state"] = self.state
            options["episode_start"] = np.full(count(observations), is_start)
        actions, self.state = self._model.predict(observations, deterministic=True, **options)
        return actions


class _OwnPredict:
    """
    The ``predict`` of a user's own class, as a function from one observation to one action.

    It may be written for one observation or for batches. The first call finds out which, and tries one observation first.
    It may return the action alone, or the action and a state as SB3's models do.
    """

    def __init__(self, predict: Callable[..., Any], actuators: Actuators, reset: Callable[[], Any] | None) -> None:
        self._predict = predict
        self._actuators = actuators
        self._reset = reset
        parameters = parameters_of(predict)
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        self._options = {"deterministic": True} if takes_any or "deterministic" in parameters else {}
        self._takes_state = "episode_start" in parameters
        self._takes_batches: bool | None = None
        #: The state of each environment, once it has returned one.
        self.state: dict[int, Any] | None = None

    def __call__(self, observations: Any, masks: np.ndarray | None, row: int, is_start: bool) -> Any:
        ask = partial(self._ask, observations, masks, row, is_start)
        if self._takes_batches is not None:
            return ask(self._takes_batches)
        for takes_batches in (False, True):
            try:
                action = _as_action(ask(takes_batches), self._actuators)
            except Exception:
                self.state = None
                if self._reset is not None:
                    self._reset()
            else:
                self._takes_batches = takes_batches
                return action
        # Neither worked, so let the caller see what goes wrong with one observation.
        return ask(False)

    def _ask(self, observations: Any, masks: np.ndarray | None, row: int, is_start: bool, as_batch: bool) -> Any:
        options: dict[str, Any] = dict(self._options)
        if masks is not None:
            options["action_masks"] = masks[[row]] if as_batch else masks[row].copy()
        state = None if is_start or self.state is None else self.state.get(row)
        if self._takes_state or state is not None:
            options |= {"state": state, "episode_start": np.array([is_start])}
        batch = select(observations, [row])
        answer = self._predict(batch if as_batch else select(batch, 0), **options)
        # A pair may also be the actions of two actuators.
        n_actuators = len(self._actuators.counts)
        if isinstance(answer, tuple | list) and len(answer) == 2 and (answer[1] is None or np.size(answer[0]) == n_actuators):
            answer, state = answer
            if state is not None or self.state is not None:
                self.state = {**(self.state or {}), row: state}
        return answer


class _Remade:
    """A function of no arguments that makes a controller, as one controller that is made anew for each episode."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self.reset()

    def reset(self) -> None:
        self._controller = self._make()
        if not callable(self._controller) or is_model(self._controller):
            raise ValueError(
                f"A function of no arguments must make a function of the observation, not {self._controller!r:.80}."
            )
        if reset := reset_of(self._controller):
            reset()

    def __call__(self, observation: Any) -> Any:
        return self._controller(observation)


class Controller:
    """
    What the user gave, as a ``Policy`` on raw observations.

    :param source: A model, a ``PlainMixture``, an object with ``predict``, a function of one observation and perhaps of
        its ``action_masks``, or a function of no arguments that makes one for each episode
    :param env: The environment, without its VecNormalize
    :param normalizer: That VecNormalize. A model's own comes first
    """

    #: What errors call it.
    role = "controller"

    def __init__(self, source: ControllerLike, env: VecEnv, normalizer: VecNormalize | None) -> None:
        if isinstance(source, type) or not (hasattr(source, "predict") or callable(source)):
            raise ValueError(
                f"The {self.role} must be a trained model, a PlainMixture or a function from an observation to an action, "
                f"not {source!r:.80}. Load a saved model first, as in PPO.load(path)."
            )
        if not hasattr(source, "predict") and accepts(source) and not accepts(source, None):
            source = _Remade(source)
        self.source: Any = source
        self.actuators = Actuators.from_space(env.action_space)
        self._policy: Any = getattr(source, "policy", source)
        self._is_model = is_model(source)
        self._reset = reset_of(source)
        #: One with ``reset()`` has one memory, and so cannot play several episodes side by side.
        self.has_reset = self._reset is not None
        self._predict: Any = None
        if self._is_model:
            self._check_fits(env)
            self._predict = ModelPolicy(source)
        elif hasattr(source, "predict"):
            self._predict = _OwnPredict(source.predict, self.actuators, self._reset)
        self._normalizer = normalizer_for(source, env, normalizer)
        masks_parameter = parameters_of(getattr(source, "predict", source)).get("action_masks")
        self._takes_masks = masks_parameter is not None
        if self._predict is None and not accepts(source, None, **({"action_masks": None} if self._takes_masks else {})):
            raise ValueError(
                f"The {self.role} must take one observation and nothing else, but takes ({', '.join(parameters_of(source))}). "
                "Fix the other arguments with functools.partial."
            )
        self.use_masking = self._wants_masks(masks_parameter, env)

    def _wants_masks(self, parameter: inspect.Parameter | None, env: VecEnv) -> bool:
        if self._is_model:
            return needs_masks(self.source)
        if parameter is None or self.actuators.is_continuous:
            return False
        if parameter.default is parameter.empty:
            return True
        env.reset()  # Masks may come in the info of a reset.
        return offers_masks(env)

    def own_spaces(self) -> tuple[tuple[Part, ...], Actuators]:
        """Those of a model or a mixture."""
        policy = self._policy
        if isinstance(policy, MixtureData):
            return policy.layout, policy.actuators
        return layout_of(policy.observation_space), Actuators.from_space(policy.action_space)

    def _check_fits(self, env: VecEnv) -> None:
        layout, actuators = self.own_spaces()
        if _sizes(layout) != _sizes(layout_of(env.observation_space)) or actuators != self.actuators:
            shapes = {part.name: part.shape for part in layout}
            raise ValueError(
                f"The {self.role} takes observations of shape {shapes} and acts in "
                f"{getattr(self._policy, 'action_space', actuators)}, but the environment has {env.observation_space} and "
                f"{env.action_space}. Use the environment that it was trained on, with the same arguments and wrappers."
            )

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """``predict`` leaves a policy in evaluation mode. Put it back as it was."""
        modules = list(self._policy.modules()) if isinstance(self._policy, th.nn.Module) else []
        modes = [module.training for module in modules]
        try:
            yield
        finally:
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode

    def _as_trained(self, observations: Any) -> Any:
        if self._is_model:
            observations = keyed(observations)
        return observations if self._normalizer is None else self._normalizer.normalize_obs(observations)

    def __call__(self, observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        if is_start and self._reset is not None:
            self._reset()
        observations = self._as_trained(observations)
        if not self._takes_masks:
            masks = None
        if self._is_model:
            return self._predict(observations, masks, is_start)
        return np.array([self._ask(observations, masks, row, is_start) for row in range(count(observations))])

    def _ask(self, observations: Any, masks: np.ndarray | None, row: int, is_start: bool) -> np.ndarray:
        """One action of the user's own code, as the environment takes it."""
        if self._predict is not None:
            answer = self._predict(observations, masks, row, is_start)
        else:
            options = {} if masks is None else {"action_masks": masks[row].copy()}
            # Indexing by a list copies, in case the function writes to its argument.
            answer = self.source(select(select(observations, [row]), 0), **options)
        try:
            return _as_action(answer, self.actuators)
        except (TypeError, ValueError) as cause:
            has_nan = any(np.isnan(part).any() for part in _arrays(select(observations, [row])))
            error = ActionError(
                f"The {self.role} must return one action of the environment, of shape {self.actuators.action_shape}, "
                f"but returned {answer!r:.80}. {cause}{' The observation had a NaN.' * has_nan}"
            )
            error.answer = answer
            raise error from cause


def _as_action(answer: Any, actuators: Actuators) -> np.ndarray:
    """A continuous action is clipped, as SB3 clips it."""
    action = np.asarray(answer).reshape(actuators.action_shape)
    if action.dtype.kind not in "biuf" or np.isnan(action).any():
        raise ValueError("It is not a number.")
    if isinstance(actuators, BoxActuators):
        action = np.clip(action, *actuators.limits.reshape(2, *action.shape))
        if actuators.is_whole:
            action = action.round()
    else:
        choices = zip(action.ravel().tolist(), actuators.firsts, actuators.counts, strict=True)
        if not all(choice in range(first, first + count) for choice, first, count in choices):
            raise ValueError(f"The choices start at {actuators.firsts} and number {actuators.counts}.")
    return action.astype(actuators.dtype)


def _sizes(layout: tuple[Part, ...]) -> dict[str | None, tuple]:
    """The sides of a grid are sorted, since models transpose grids for themselves."""
    return {part.key: (sorted(part.shape), part.categories) for part in layout}
