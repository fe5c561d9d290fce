"""The zoo evaluates and plays without action masks. These hand a model that was trained with them its environment's."""

from typing import Any

import numpy as np
from rl_zoo3.callbacks import TrialEvalCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.evaluation._controllers import needs_masks
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._masks import MaskReader


class MaskedPlayer:
    """
    Stands in for a model, and predicts with the present masks of ``env``.

    :param model: A model that was trained with masks
    :param env: An environment that serves evaluation alone, and has yet to be reset
    """

    def __init__(self, model: Any, env: VecEnv) -> None:
        self._model, self._env = model, env
        # The zoo keeps hold of ``env``, so a wrapper around it would see no step.
        self._reset, self._step_wait = env.reset, env.step_wait
        vars(env).update(reset=self._watched_reset, step_wait=self._watched_step)

    def _watched_reset(self) -> Any:
        observations = self._reset()
        self._reader = MaskReader(self._env, Actuators.from_space(self._env.action_space))
        return observations

    def _watched_step(self) -> Any:
        result = self._step_wait()
        self._reader.advance(*result[2:])
        return result

    def predict(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]:
        return self._model.predict(*args, **kwargs, action_masks=self._reader.current)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


def obeying_masks(model: Any, env: VecEnv) -> Any:
    return MaskedPlayer(model, env) if needs_masks(model) else model


def evaluate_with_masks(callback: Any) -> Any:
    """Make an ``EvalCallback`` obey the masks of its environment, if the model that it is given has them."""
    init_callback = callback.init_callback
    callback.init_callback = lambda model: init_callback(obeying_masks(model, callback.eval_env))
    return callback


class MaskedTrialEvalCallback(TrialEvalCallback):
    def init_callback(self, model: Any) -> None:
        super().init_callback(obeying_masks(model, self.eval_env))
