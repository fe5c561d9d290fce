"""The public ``PlainMixture``: a mixture's data, with methods that copy, explain and export it."""

import os
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from sb3_sgmm._copying import MixtureModel, checked_copy
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

    from sb3_sgmm.explain import Explanation


class PlainMixture(MixtureData):
    """
    A trained policy as NumPy arrays in the user's units, which can act, explain itself and be exported.

    ``Q(s, a) = offset + sum_k weights[k, a] * exp(-|whiteners[k] @ (z - means[k])|^2)``, for K Gaussians and A actions.

    The state s is the flattened observation, of D axes. z is s itself, or ``projection @ s`` if there is a projection.

    With a ``compression`` c, call that sum y. Q is then ``origin + y`` for y above zero, and ``origin + sinh(c y) / c`` below.
    Either way the action is chosen from the sum of the Gaussians.

    A continuous actuator has three of the A columns, for its low end, its middle and its high end.

    Make one with :meth:`from_model`, ``sb3_sgmm.distill`` or ``sb3_sgmm.load_json``.

    :param means: Shape (K, d), where d is the size of z
    :param whiteners: Shape (K, d, d). An axis that the mixture ignores is a zero column in all of them.
    :param weights: Shape (K, A)
    :param first_action: The action that the first column of ``weights`` stands for
    :param cutoff: A Gaussian whose exponent reaches this counts as exactly zero
    :param clip: Lowest and highest value of each axis, shape (2, D), to which observations are clipped first
    :param domain: Bounds of the observation space, shape (2, D). Only pictures use them.
    :param layout: How an observation is flattened. By default it is a vector of D numbers.
    :param projection: Shape (d, D), or None
    :param offset: What is added to the sum of the Gaussians
    :param actuators: How the columns of ``weights`` divide among several actuators. By default there is one.
    :param use_masking: Whether the policy was trained with action masks, and so needs them to act
    :param visits: A summary of the states of training, or None
    :param examples: A few flattened states that occurred in training, shape (n, D), or None
    :param preferences: Whether the outputs only rank the actions, as a distilled student's do, and estimate no return
    :param compression: How fast Q falls away where y is below zero, per unit of reward. At 0 it is linear.
    :param origin: Q where y is zero
    """

    @classmethod
    def from_model(cls, model: MixtureModel, vec_normalize: "VecNormalize | None" = None) -> Self:
        """
        Copy the mixture out of an SGMMQ model. Raise ``ValueError`` if the copy does not give the model's Q-values.

        :param model: The model. Without ``vec_normalize`` the copy takes and gives what ``model.q_values`` does.
        :param vec_normalize: The wrapper that the model was trained under. Its statistics and clipping are folded in,
            so the copy takes raw observations and gives ``unnormalize_reward(model.q_values(normalize_obs(obs)))``.
        """
        return checked_copy(cls, model, vec_normalize)

    # These import what they need when they are called, so that a policy which only acts loads none of it.

    def explain(self, observation: Any, action_masks: ArrayLike | None = None) -> "Explanation":
        """Say what the decision at one observation rests on, and what would change it."""
        from sb3_sgmm.explain import explain_mixture

        return explain_mixture(self, observation, action_masks=action_masks)

    def describe(self) -> str:
        """The whole policy as text, in its names and units."""
        from sb3_sgmm.explain._description import describe

        return describe(self)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as C (``.h``), Structured Text (``.st``), PLCopen (``.xml``), ``.onnx`` or ``.json``."""
        from sb3_sgmm.export import export_mixture

        export_mixture(self, path)
