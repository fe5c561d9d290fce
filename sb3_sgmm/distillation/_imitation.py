"""What a student imitates, for each kind of action: targets, the loss's gradient, and votes as a mixture's weights."""

import numpy as np

from sb3_sgmm.model._actions import Actuators, BoxActuators

#: An action that costs this share of the typical regret is e times less likely in the target than the teacher's choice.
TEMPERATURE = 0.1
#: Errors in a scaled action beyond this count by their size, not their square, so that a jump is not smoothed over.
HUBER_WIDTH = 0.2
#: Stands for the logit of a forbidden action.
_FORBIDDEN = -1e4


class DiscreteImitation:
    """
    Cross-entropy with the teacher's choice, softened by its regret. Outputs are logits, with a column for each state.

    A target of -1 marks a forbidden action.
    """

    def __init__(self, actuators: Actuators) -> None:
        self.actuators = actuators
        self._typical_regret = 0.0

    def targets(
        self, actions: np.ndarray, scores: np.ndarray | None, masks: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row of targets for each state, and how much is at stake there. The first call sets the typical regret."""
        actuators = self.actuators
        chosen = np.reshape(actions, (len(actions), -1)).astype(np.int64) + actuators.shifts
        allowed = np.ones((len(chosen), actuators.n_columns), bool) if masks is None else masks
        regrets = np.ones(allowed.shape)
        if scores is not None:
            regrets = np.maximum(np.take_along_axis(scores, chosen, 1).repeat(actuators.counts, axis=1) - scores, 0)
        np.put_along_axis(regrets, chosen, 0, axis=1)
        stakes = np.where(allowed, regrets, 0).sum(axis=1) / allowed.sum(axis=1)
        self._typical_regret = self._typical_regret or _typical(stakes)
        unit = self._typical_regret or 1.0
        odds = np.exp(-regrets / (TEMPERATURE * unit)) + 1e-30
        # A function may choose what the mask forbids, which teaches nothing.
        is_valid = np.take_along_axis(allowed, chosen, 1).all(axis=1)
        return np.where(allowed, self._shares((odds * allowed).T).T, -1), _importance(stakes / unit) * is_valid

    def _shares(self, odds: np.ndarray) -> np.ndarray:
        if len(self.actuators.counts) == 1:
            return odds / odds.sum(axis=0)
        return odds / np.add.reduceat(odds, self.actuators.bounds[:-1]).repeat(self.actuators.counts, axis=0)

    def loss(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean loss, and its gradient in the outputs."""
        logits, shares = np.where(targets < 0, _FORBIDDEN, outputs), np.maximum(targets, 0)
        for part in self.actuators.slices:
            logits[part] -= logits[part].max(axis=0)
        chances = self._shares(np.exp(np.maximum(logits, -60)))
        count = outputs.shape[1] * len(self.actuators.counts)
        return -np.vdot(shares, np.log(chances)) / count, (chances - shares) / count

    def first_votes(self, targets: np.ndarray) -> np.ndarray:
        """Votes that lean to the targets."""
        return 2 * np.maximum(targets, 0)

    def actions(self, outputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        return self.actuators.greedy(outputs.T, masks)

    def weights(self, votes: np.ndarray) -> np.ndarray:
        """Centred, so that a positive weight is a vote for an action and a negative one against."""
        return np.hstack([votes[:, part] - votes[:, part].mean(axis=1, keepdims=True) for part in self.actuators.slices])


class ContinuousImitation:
    """A Huber loss on the scaled action. Each Gaussian votes for one, perhaps beyond the bounds, and their mean is clipped."""

    def __init__(self, actuators: BoxActuators) -> None:
        self.actuators = actuators

    def targets(
        self, actions: np.ndarray, scores: np.ndarray | None, masks: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.actuators.scale(np.reshape(actions, (-1, *self.actuators.shape))), np.ones(len(actions))

    def loss(self, outputs: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
        errors = outputs - targets
        # Going beyond a bound that the teacher has reached is no error.
        errors[(np.abs(targets) > 0.999) & (errors * targets > 0)] = 0
        sizes = np.sqrt(errors * errors + HUBER_WIDTH**2)
        return sizes.sum() / errors.size - HUBER_WIDTH, errors / (sizes * errors.size)

    def first_votes(self, targets: np.ndarray) -> np.ndarray:
        return targets

    def actions(self, outputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        return self.actuators.unscale(outputs.T)

    def weights(self, votes: np.ndarray) -> np.ndarray:
        """The parabola 2 * vote * a - a^2 at a = -1, 0 and 1. A sum of these peaks at the weighted mean of the votes."""
        return np.stack([-2 * votes - 1, np.zeros_like(votes), 2 * votes - 1], axis=-1).reshape(len(votes), -1)


Imitation = DiscreteImitation | ContinuousImitation


def choose_imitation(actuators: Actuators) -> Imitation:
    return ContinuousImitation(actuators) if isinstance(actuators, BoxActuators) else DiscreteImitation(actuators)


def _typical(stakes: np.ndarray) -> float:
    return float(np.median(stakes[stakes > 0])) if stakes.any() else 0.0


def _importance(relative_stakes: np.ndarray) -> np.ndarray:
    """The root, since a small regret that is paid at every step can also lose an episode."""
    return np.sqrt(np.minimum(relative_stakes, 10))
