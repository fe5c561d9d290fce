"""The tuned constants of learning from a log."""

from typing import NamedTuple

import numpy as np

from sb3_sgmm.model._actions import Actuators, BoxActuators


class Recipe(NamedTuple):
    #: No new data corrects the noise of an update, so batches are larger than online.
    batch_size: int = 256
    #: The target network moves more slowly than online, since no new data will correct an error that it spreads.
    tau: float = 0.02
    #: For discrete and continuous actions. The penalty already widens the gaps, and more makes a parabola's peak run away.
    advantage_coefs: tuple[float, float] = (0.6, 0.3)
    #: The number of updates is ``base_updates + n_rows / rows_per_update``,
    base_updates: int = 10_000
    rows_per_update: int = 20
    #: but at most this many for each row, or a short log would be overfitted.
    most_updates_per_row: int = 10
    #: Random discrete play is fitted with almost no penalty and overfits sooner: (updates for each row, fewest updates).
    random_updates: tuple[float, int] = (0.3, 4_000)
    #: This share of the updates only imitates. How well the model then predicts the log's actions sets the penalty.
    imitating_share: float = 0.15
    #: The penalty while imitating, and on any controller but a mildly noisy continuous one. Under a weaker one the policy
    #: leaves for states that the log lacks.
    firm_penalty: float = 4.0
    #: The median distance of a log's scaled actions from the model's, and the penalty at each. Once noise shows what nearby
    #: actions do, a weak pull lets the policy move towards the better ones. Wider noise pushes harder and needs more.
    noise_levels: tuple[float, ...] = (0.05, 0.09, 0.22, 0.35)
    noise_penalties: tuple[float, ...] = (firm_penalty, 0.4, 0.5, firm_penalty)
    #: Random play covers every action, and to stay close to it only does harm. These are for discrete and continuous actions.
    random_penalties: tuple[float, float] = (0.05, 0.005)
    #: A log counts as random if its actions are predicted less than the first share above chance, and not from the second.
    skill_range: tuple[float, float] = (0.04, 0.1)
    #: A scaled continuous action within this of the model's counts as predicted. Chance is the same number.
    tolerance: float = 0.25

    #: Updates in a simulator, one for each of its steps.
    simulated_updates: int = 50_000
    #: Episodes that run side by side there. One call of a pandas reward function costs as much as thirty updates.
    simulated_envs: int = 32
    #: The target network moves once for each step of all those episodes, so it moves further than online.
    simulated_tau: float = 0.6
    #: Some policies fail in a few states. If the first cannot be called better, another is trained.
    simulated_attempts: int = 2
    #: The batch that the simulator's other settings were tuned with.
    simulated_batch_size: int = 64
    #: From this caution on the user wants the logged actions kept to, which only the direct fit does.
    direct_caution: float = 3.0

    def n_updates(self, n_rows: int) -> int:
        return min(self.base_updates + n_rows // self.rows_per_update, 1000 + self.most_updates_per_row * n_rows)

    def n_updates_at(self, penalty: float, actuators: Actuators, n_rows: int) -> int:
        """:meth:`n_updates`, once the log's penalty is known."""
        per_row, least = self.random_updates
        is_random = not actuators.is_continuous and penalty < self.firm_penalty / 2
        shortened = max(round(per_row * n_rows), least, round(2 * self.imitating_share * self.n_updates(n_rows)))
        return min(self.n_updates(n_rows), shortened) if is_random else self.n_updates(n_rows)

    def settings(self, actuators: Actuators) -> dict[str, float]:
        """Arguments of SGMMQ that differ from their defaults while it learns from a log."""
        return {
            "batch_size": self.batch_size,
            "tau": self.tau,
            "advantage_coef": self.advantage_coefs[actuators.is_continuous],
        }

    def penalty(self, actuators: Actuators, predicted: np.ndarray, logged: np.ndarray) -> float:
        """The penalty's weight for a log, from (N, H) actions that are scaled if continuous."""
        if isinstance(actuators, BoxActuators):
            distances = np.abs(predicted - logged)[:, actuators.reaches > 0]
            if not distances.size:
                return self.firm_penalty
            hits, chance = distances < self.tolerance, np.array(self.tolerance)
            full = np.interp(np.median(distances, axis=0), self.noise_levels, self.noise_penalties).max()
        else:
            # Chance is that among the choices that the log has, which may be few of those that the space allows.
            n_logged = [len(np.unique(column)) for column in logged.T]
            hits = predicted == logged
            chance = 1 / np.maximum(n_logged, 2)
            full = self.firm_penalty
        skill = ((hits.mean(axis=0) - chance) / (1 - chance)).max()
        return float(np.interp(skill, self.skill_range, (self.random_penalties[actuators.is_continuous], full)))


RECIPE = Recipe()
