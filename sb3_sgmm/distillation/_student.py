"""
A student while it is fitted, and its loss for each kind of action.

Each Gaussian has a vote: a logit for each discrete action, or a target for each continuous one. The student's output is the
mean of the votes, weighted by the Gaussians' heights. A ``PlainMixture`` gives the weighted sum, which ranks the actions in
the same way. The mean is far easier to fit, since it does not vanish between the Gaussians.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sb3_sgmm.distillation._gaussians import Arrays, FullGaussians, Rows, dense
from sb3_sgmm.model._actions import Actuators, BoxActuators

#: An action's target probability is proportional to exp(-regret / (TEMPERATURE * typical regret)).
#: Its regret is the teacher's Q-value or logit of its own choice, minus that of the action.
TEMPERATURE = 0.1
#: Errors in a scaled action beyond this count by their size, not their square, so that a jump is not smoothed over.
HUBER_WIDTH = 0.2
#: Stands for the logit of a forbidden action.
_FORBIDDEN = -1e4
BATCH_SIZE = 256
#: Batches are drawn this many at a time, and reused.
N_BATCHES = 64
VOTE_DECAY, HEIGHT_DECAY = 1e-5, 1e-3
#: Penalties on the exponents of the Gaussians that decide a state, and on their excess over FAR. The mean of the votes
#: would be the same if all Gaussians drifted away together, but they could not be read, and the sum would underflow.
COVERAGE, FAR_COVERAGE, FAR = 3e-3, 3e-2, 20.0
#: A feature whose coefficient is below the threshold is dropped. The largest threshold that hardly raises the loss is used.
PRUNING_THRESHOLDS = (0.8, 0.5, 0.3, 0.2, 0.1, 0.05)
#: Learning rates, as multiples of the one given.
RATE_SCALES = {"votes": 3.0, "projection": 0.3}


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
        """A row of targets for each state, and the state's importance. The first call sets the typical regret."""
        actuators = self.actuators
        chosen = np.reshape(actions, (len(actions), -1)).astype(np.int64) + actuators.shifts
        allowed = np.ones((len(chosen), actuators.n_columns), bool) if masks is None else masks
        regrets = np.ones(allowed.shape)
        if scores is not None:
            regrets = np.maximum(np.take_along_axis(scores, chosen, 1).repeat(actuators.counts, axis=1) - scores, 0)
        np.put_along_axis(regrets, chosen, 0, axis=1)
        mean_regrets = np.where(allowed, regrets, 0).sum(axis=1) / allowed.sum(axis=1)
        self._typical_regret = self._typical_regret or _typical(mean_regrets)
        unit = self._typical_regret or 1.0
        odds = np.exp(-regrets / (TEMPERATURE * unit)) + 1e-30
        # A function may choose what the mask forbids, which teaches nothing.
        is_valid = np.take_along_axis(allowed, chosen, 1).all(axis=1)
        return np.where(allowed, self._shares((odds * allowed).T).T, -1), _importance(mean_regrets / unit) * is_valid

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
        """Initial votes, which favour the targets."""
        return 2 * np.maximum(targets, 0)

    def actions(self, outputs: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        return self.actuators.greedy(outputs.T, masks)

    def smooth_actions(self, outputs: np.ndarray) -> np.ndarray:
        return np.vstack([softmax(outputs[part], axis=0) for part in self.actuators.slices])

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

    def smooth_actions(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.clip(-1, 1)

    def weights(self, votes: np.ndarray) -> np.ndarray:
        """The parabola 2 * vote * a - a^2 at a = -1, 0 and 1. A sum of these peaks at the weighted mean of the votes."""
        return np.stack([-2 * votes - 1, np.zeros_like(votes), 2 * votes - 1], axis=-1).reshape(len(votes), -1)


Imitation = DiscreteImitation | ContinuousImitation


def choose_imitation(actuators: Actuators) -> Imitation:
    return ContinuousImitation(actuators) if isinstance(actuators, BoxActuators) else DiscreteImitation(actuators)


def _typical(mean_regrets: np.ndarray) -> float:
    return float(np.median(mean_regrets[mean_regrets > 0])) if mean_regrets.any() else 0.0


def _importance(relative_regrets: np.ndarray) -> np.ndarray:
    """The square root keeps some weight on small regrets, which can lose an episode if they recur at every step."""
    return np.sqrt(np.minimum(relative_regrets, 10))


class Lessons(NamedTuple):
    """DAgger's dataset of labelled states: their features, their targets, and how often each is drawn."""

    rows: Rows
    targets: np.ndarray
    importance: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # The small constant serves a task in which every importance is zero.
        totals = np.cumsum(self.importance + 1e-12)
        return rng.permutation(np.searchsorted(totals, (np.arange(count) + rng.random()) * (totals[-1] / count)))


class Student:
    """:param parameters: Those of ``gaussians``, and each Gaussian's ``log_heights`` and ``votes``"""

    def __init__(self, gaussians: FullGaussians, imitation: Imitation, parameters: Arrays, dtype: type = np.float32) -> None:
        self.gaussians, self.imitation = gaussians, imitation
        self._vector: np.ndarray = np.concatenate([part.ravel() for part in parameters.values()], dtype=dtype)
        ends = np.cumsum([part.size for part in parameters.values()])
        views = zip(parameters.items(), np.split(self._vector, ends[:-1]), strict=True)
        self.parameters = {name: view.reshape(part.shape) for (name, part), view in views}

    @classmethod
    def start(
        cls, gaussians: FullGaussians, imitation: Imitation, n_components: int, lessons: Lessons, rng: np.random.Generator
    ) -> "Student":
        """Put the Gaussians on clusters of states that are close together and have similar targets."""
        drawn = lessons.draw(BATCH_SIZE, rng)
        rows, votes = dense(lessons.rows[drawn]), imitation.first_votes(lessons.targets[drawn])
        points = np.hstack([rows / max(np.sqrt(rows.var(axis=0).sum()), 1e-6), votes])
        members = _groups(points, n_components, rng)
        own = {"log_heights": np.zeros(n_components), "votes": members @ votes}
        return cls(gaussians, imitation, gaussians.start(members @ rows, rows, rng) | own)

    def copy(self) -> "Student":
        return Student(self.gaussians, self.imitation, self.parameters)

    def _shares(self, exponents: np.ndarray) -> np.ndarray:
        logits = self.parameters["log_heights"][:, None] - exponents
        # The floor keeps clear of subnormal numbers, which are slow.
        heights = np.exp(np.maximum(logits - logits.max(axis=0), -30))
        return heights / heights.sum(axis=0)

    def _outputs(self, rows: Rows) -> np.ndarray:
        return self.parameters["votes"].T @ self._shares(self.gaussians.exponents(self.parameters, rows)[0])

    def act(self, rows: Rows, masks: np.ndarray | None) -> np.ndarray:
        return self.imitation.actions(self._outputs(rows), masks)

    def smooth_actions(self, rows: Rows) -> np.ndarray:
        """The probability of each discrete choice, or each scaled action, with a column for each state."""
        return self.imitation.smooth_actions(self._outputs(rows))

    def gradients(self, rows: Rows, targets: np.ndarray) -> tuple[float, Arrays]:
        """The imitation loss on a batch, whose targets have a column for each state, and its gradients with the penalties."""
        votes, log_heights = self.parameters["votes"], self.parameters["log_heights"]
        exponents, backward = self.gaussians.exponents(self.parameters, rows)
        shares = self._shares(exponents)
        loss, in_outputs = self.imitation.loss(votes.T @ shares, targets)
        in_shares = votes @ in_outputs
        in_logits = shares * (in_shares - (in_shares * shares).sum(axis=0))
        coverage = np.where(exponents > FAR, COVERAGE + FAR_COVERAGE, COVERAGE).astype(shares.dtype)
        return loss, {
            **backward(shares * coverage / shares.shape[1] - in_logits),
            "log_heights": in_logits.sum(axis=1) + HEIGHT_DECAY * log_heights,
            "votes": shares @ in_outputs.T + VOTE_DECAY * votes,
        }

    def fit(self, lessons: Lessons, n_updates: int, learning_rate: float, rng: np.random.Generator) -> float:
        """Adam, at a rate that falls to zero. Return the loss of the last few batches."""
        drawn = lessons.draw(min(n_updates, N_BATCHES) * BATCH_SIZE, rng).reshape(-1, BATCH_SIZE)
        batches = [(lessons.rows[batch], lessons.targets[batch].T.copy()) for batch in drawn]
        rates = np.concatenate([np.full(part.size, RATE_SCALES.get(name, 1.0)) for name, part in self.parameters.items()])
        rates, mean, square = rates.astype(np.float32), np.zeros_like(self._vector), np.zeros_like(self._vector)
        recent_loss = 0.0
        for step in range(1, n_updates + 1):
            loss, gradients = self.gradients(*batches[step % len(batches)])
            gradient = np.concatenate([gradients[name].ravel() for name in self.parameters])
            mean += 0.1 * (gradient - mean)
            square += 0.02 * (gradient * gradient - square)
            schedule = min(1, step / 20) * (1 - step / (n_updates + 1)) * (1 - 0.98**step) ** 0.5 / (1 - 0.9**step)
            self._vector -= learning_rate * schedule * rates * mean / (np.sqrt(square) + 1e-8)
            recent_loss += 0.05 * (loss - recent_loss)
        return recent_loss

    def pruned(self, lessons: Lessons, rng: np.random.Generator) -> "Student":
        """A copy without its smallest effects: as many as can be set to zero at next to no cost in loss."""
        drawn = lessons.draw(4 * BATCH_SIZE, rng)
        batch, effects = (lessons.rows[drawn], lessons.targets[drawn].T), self.gaussians.effects(self.parameters)
        tolerated = 1.01 * self.gradients(*batch)[0] + 0.003
        for threshold in PRUNING_THRESHOLDS:
            student = self.copy()
            for name, sizes in effects.items():
                student.parameters[name][sizes < threshold] = 0
            if student.gradients(*batch)[0] <= tolerated:
                return student
        return self.copy()


def _groups(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """
    Split points around seeds chosen as in k-means++. Row k of the result averages group k.

    SciPy's ``kmeans2`` fails on fewer distinct points than groups, which small tasks have.
    """
    distances = np.empty((count, len(points)))
    nearest = np.full(len(points), np.inf)
    odds = np.ones(len(points))
    for index in range(count):
        seed = points[rng.choice(len(points), p=odds / odds.sum())]
        distances[index] = np.square(points - seed).sum(axis=1)
        nearest = np.minimum(nearest, distances[index])
        odds = nearest + 1e-9
    members = distances == distances.min(axis=0)
    return members / members.sum(axis=1, keepdims=True)
