"""Find the user's names for the measurements and the actions."""

from collections.abc import Iterable, Sequence
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.evaluation._trend import Signals, signals_of
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.portable._names import built_in_names, checked_names, env_id_of, numbered_actions


def named_signals(
    env: VecEnv, controllers: Iterable[Any], axis_names: Sequence[str] | None, action_names: Sequence[str] | None
) -> Signals:
    """The names that were given, or else those of a controller, of the environment, or of a known task."""
    layout = layout_of(env.observation_space)
    actuators = Actuators.from_space(env.action_space)
    numbered_axes = tuple(name for part in layout for name in part.column_names())
    numbered = numbered_actions(actuators)
    known_axes, known_actions = built_in_names(env_id_of(env), len(numbered_axes), len(numbered))
    controllers = list(controllers)

    def choose(kind: str, given: Sequence[str] | None, known: Sequence[str] | None, default: tuple[str, ...]) -> Sequence[str]:
        if given is not None:
            return checked_names(given, len(default), kind)
        attribute = f"{kind}_names"
        offers = [getattr(controller, attribute, None) for controller in controllers]
        if env.has_attr(attribute):
            offers.append(env.get_attr(attribute)[0])
        for names in (*offers, known):
            # A wrapper may have changed the count.
            if names is not None and len(names) == len(default) and tuple(names) != default:
                return checked_names(names, len(default), kind)
        return default

    axes = choose("axis", axis_names, known_axes, numbered_axes)
    return signals_of(layout, actuators, axes, choose("action", action_names, known_actions, numbered))
