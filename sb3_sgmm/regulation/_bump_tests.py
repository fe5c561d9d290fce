"""Open-loop tests, which tell where the actuators rest and how each measurement answers them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_sgmm.model._control_law import ControlLaw
from sb3_sgmm.regulation._player import Actor, Episode, Player

#: The size of a bump, as a share of half an actuator's range.
BUMP = 0.2
N_CONSTANTS = 16
#: A reading shows an actuator's position if a lag of its output explains all but this share of its spread.
POSITION_MISFIT = 0.02


class Survey(NamedTuple):
    """
    What random play shows.

    :param law: A law without gains, whose ``start`` and ``start_gains`` give the output at which an episode rests.
        Where no reading tells that, the actuator's ``start_gains`` are zero
    :param echoes: Shape (A, N): how far each reading that repeats an output moves with it
    """

    law: ControlLaw
    echoes: np.ndarray
    episodes: list[Episode]

    @property
    def readings(self) -> np.ndarray:
        return np.concatenate([episode.readings for episode in self.episodes])


class Findings(NamedTuple):
    """
    :param responses: Shape (T, N, A): the rise of each reading, 1 to T steps after a unit step of each actuator
    """

    survey: Survey
    responses: np.ndarray

    @property
    def loop_responses(self) -> np.ndarray:
        """Shape (T, L, A): the fall of each loop's error."""
        return -self.survey.law.error_matrix.T @ self.responses


def random_play(player: Player, law: ControlLaw, n_steps: float, rng: np.random.Generator) -> Survey:
    def play(count: int) -> list[Episode]:
        return list(player.run(lambda rows: _random_actor(law, len(rows), rng), 1, player.new_seeds(count)).flat)

    episodes = play(1)
    episodes += play(int(np.clip(n_steps / player.episode_steps, 2, 30)))
    if len({(len(episode.rewards), episode.has_tripped) for episode in episodes}) == 1 and player.episode_length > 10:
        player.time_limit = player.episode_length
    law = replace(law, center=np.median([episode.readings[0] for episode in episodes], axis=0))
    start, start_gains, echoes = _resting_outputs(law, episodes)
    return Survey(replace(law, start=start, start_gains=start_gains), echoes, episodes)


def bump_tests(player: Player, survey: Survey, n_steps: float, rng: np.random.Generator) -> Findings:
    """Bump each actuator from where it rests, or else from the best constant output."""
    law = survey.law
    is_guessed = ~law.start_gains.any(axis=1)
    if is_guessed.any():
        levels = rng.permuted(np.linspace(-0.8, 0.8, N_CONSTANTS) * np.ones((len(law.low), 1)), axis=1).T
        laws = [replace(law, start=law.start + is_guessed * (law.high - law.low) / 2 * level) for level in levels]
        horizon = int(n_steps / 2 / (2 * N_CONSTANTS * player.plant.n_variants)) + 1
        law = laws[player.scores(player.play(laws, player.new_seeds(2), horizon)).ranks().argmin()]
    return Findings(survey._replace(law=law), _step_responses(player, law, n_steps / 2))


def _random_actor(law: ControlLaw, count: int, rng: np.random.Generator) -> Actor:
    """Jumps about every ten steps, within the middle of the range."""
    half_range = (law.high - law.low) / 2
    levels = rng.uniform(-0.6, 0.6, (count, len(law.low)))

    def act(readings: np.ndarray) -> np.ndarray:
        np.copyto(levels, rng.uniform(-0.6, 0.6, levels.shape), where=rng.random(levels.shape) < 0.1)
        return law.start + half_range * levels

    return act


def transitions(episodes: list[Episode], center: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every step: the readings before it, its output, and the readings after it. Readings count from ``center``."""
    before = np.concatenate([episode.readings[:-1] for episode in episodes]) - center
    after = np.concatenate([episode.readings[1:] for episode in episodes]) - center
    return before, np.concatenate([episode.actions for episode in episodes]), after


def _resting_outputs(law: ControlLaw, episodes: list[Episode]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Look for readings that are a lag of one output, ``after = a before + b output + c``, and so tell where it has been."""
    before, outputs, after = transitions(episodes, law.center)
    differs_at_start = np.ptp([episode.readings[0] for episode in episodes], axis=0) > 0
    start, start_gains, echoes = law.start.copy(), law.start_gains.copy(), np.zeros_like(law.start_gains)
    for actuator, output in enumerate(outputs.T):
        least = POSITION_MISFIT
        for column in np.flatnonzero(np.ptp(after - before, axis=0) * np.ptp(output) > 0).tolist():
            causes = np.column_stack([before[:, column], output, np.ones(len(output))])
            a, b, c = fit = np.linalg.lstsq(causes, after[:, column])[0]
            misfit = np.std(after[:, column] - causes @ fit) / np.std(after[:, column] - before[:, column])
            is_echo = misfit < POSITION_MISFIT and abs(a) < 0.01
            echoes[actuator, column] = b * is_echo
            # A position that is the same at every start is often a stand-in, but max_move has to count from it.
            is_move_limited = law.max_move[actuator] < law.high[actuator] - law.low[actuator]
            if misfit < least and a < 0.95 and (differs_at_start[column] or (is_echo and is_move_limited)):
                least = misfit
                start[actuator] = -c / b
                start_gains[actuator] = (1 - a) / b * (np.arange(law.n_readings) == column)
    return start, start_gains, echoes


def _step_responses(player: Player, law: ControlLaw, n_steps: float) -> np.ndarray:
    """A bump up and a bump down share a seed, so that loads and noise cancel in their difference."""
    bumps = BUMP * np.diag((law.high - law.low) / 2)
    laws = [replace(law, start=law.start + sign * bump) for bump in bumps for sign in (1, -1)]
    n_runs = len(laws) * player.plant.n_variants
    length = int(np.clip(n_steps / (2 * n_runs), 2, max(player.episode_length / 2, 2)))
    episodes = player.play(laws, player.new_seeds(int(np.clip(n_steps / (n_runs * length), 1, 16))), length)
    responses = np.zeros((length, law.n_readings, len(bumps)))
    for actuator, (ups, downs) in enumerate(episodes.reshape(len(bumps), 2, -1)):
        rises, size = np.zeros(responses.shape[:2]), 0.0
        for up, down in zip(ups, downs, strict=True):
            # After a trip the last difference stands.
            steps = np.minimum(np.arange(1, length + 1), min(len(up.actions), len(down.actions)))
            rises += up.readings[steps] - down.readings[steps]
            size += up.actions[:, actuator].mean() - down.actions[:, actuator].mean()
        responses[:, :, actuator] = rises / size if size else 0.0
    return responses
