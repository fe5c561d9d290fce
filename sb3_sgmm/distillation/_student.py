"""
A student while it is fitted.

Its output is the mean of its Gaussians' votes, weighted by their heights. A ``PlainMixture`` gives the weighted sum, which
ranks the actions in the same way. The mean is far easier to fit, since it does not vanish between the Gaussians.
"""

from typing import NamedTuple

import numpy as np

from sb3_sgmm.distillation._features import Rows, dense
from sb3_sgmm.distillation._gaussians import Arrays, FullGaussians
from sb3_sgmm.distillation._imitation import Imitation

BATCH_SIZE = 256
#: Batches are drawn this many at a time, and reused.
N_BATCHES = 64
VOTE_DECAY, HEIGHT_DECAY = 1e-5, 1e-3
#: Penalties on the exponents of the Gaussians that decide a state, and on their excess over FAR. The mean of the votes
#: would be the same if all Gaussians drifted away together, but they could not be read, and the sum would underflow.
COVERAGE, FAR_COVERAGE, FAR = 3e-3, 3e-2, 20.0
#: What a standardised feature is multiplied by, below which it is dropped. The first that does no harm is taken.
PRUNING_THRESHOLDS = (0.8, 0.5, 0.3, 0.2, 0.1, 0.05)
#: Learning rates, as multiples of the one given.
RATE_SCALES = {"votes": 3.0, "projection": 0.3}


class Lessons(NamedTuple):
    """Labelled states: their features, their targets, and how often each is drawn."""

    rows: Rows
    targets: np.ndarray
    importance: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # The floor serves a task in which nothing is at stake anywhere.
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
        """Put the Gaussians on groups of states that are near each other and have like targets."""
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

    def act(self, rows: Rows, masks: np.ndarray | None) -> np.ndarray:
        shares = self._shares(self.gaussians.exponents(self.parameters, rows)[0])
        return self.imitation.actions(self.parameters["votes"].T @ shares, masks)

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
