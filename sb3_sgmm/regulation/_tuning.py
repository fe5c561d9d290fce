"""Find the law: try PID settings that the bump tests suggest, and search from the best on the return."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import expit

from sb3_sgmm.common._wording import counted
from sb3_sgmm.evaluation._search import Scores, search
from sb3_sgmm.model._control_law import ControlLaw
from sb3_sgmm.regulation._bump_tests import Findings, transitions
from sb3_sgmm.regulation._player import Episode, Player

#: Integral action removes an offset with a time constant of at most this many episodes, whatever the reward pays for.
SLOWEST_RESET = 1.5
#: A spare actuator is tried on this many readings.
N_SPARE_READINGS = 3
#: The first step of the search in each kind of number. See ``Coordinates.law`` for what they do.
STEP_SIZES = {
    "gain": 0.5,
    "integral": 0.6,
    "derivative": 0.5,
    "error_limit": 0.4,
    "integral_limit": 0.6,
    "cross_p": 0.7,
    "cross_i": 0.7,
    "carry": 0.25,
    "memory": 0.5,
    "rate_filter": 0.5,
    "memory_filter": 0.4,
    "start": 0.12,
    "feedback": 0.4,
    "margin": 0.6,
    "feedforward": 0.7,
    "set_point_rate": 0.7,
}
#: These are searched first and alone, with this share of the steps, because few numbers go far in few episodes.
FIRST_SEARCHED, FIRST_SHARE = ("gain", "integral", "derivative", "cross_p", "cross_i", "start", "feedback", "margin"), 0.33
#: The later search of all numbers takes this share of those steps.
LATER_STEP = 0.55
#: A setting is not tried if the typical error of random play would saturate an actuator this many times over.
MAX_DRIVE = 100


class Setting(NamedTuple):
    """
    A PID controller: ``output = gains @ (error + sum(error) / integral_time - derivative_time * rate)``. Times are in steps.

    :param response_time: The time after a bump from which the gains were taken
    :param feedback: Shape (A, N): further gains, with which a spare actuator steadies a reading that has no set point
    :param bias: Shape (A,): what those add at the centre of the readings
    """

    gains: np.ndarray
    integral_time: float
    derivative_time: float
    response_time: float
    feedback: np.ndarray | float = 0.0
    bias: np.ndarray | float = 0.0


def settings_from(findings: Findings) -> list[Setting]:
    """For several times after a bump, the gains that would close the error by then, with each way to pair the loops."""
    law, responses = findings.survey.law, findings.loop_responses
    half_range = (law.high - law.low) / 2
    n_loops, n_actuators = responses.shape[1:]
    sizes = np.abs(responses * half_range).max(axis=(0, 2))
    errors = np.maximum(np.abs(findings.survey.readings @ law.error_matrix).mean(axis=0), 1e-12)
    settings = []
    for time in np.unique(np.geomspace(1, len(responses), 7).round().astype(int)):
        response = responses[time - 1] * half_range / np.where(sizes > 0, sizes, 1)[:, None]
        if np.abs(response).max(axis=1).min() < 1e-6:
            continue
        for pairing in _pairings(n_loops, n_actuators):
            gains = (half_range * pairing.any(axis=0))[:, None] * np.linalg.pinv(response * pairing, rtol=1e-3) / sizes
            # How many times the typical error of random play would saturate the actuators.
            drive = np.abs(gains / _nonzero(half_range)[:, None]).max(axis=0) * errors
            if drive.min() > 0 and (drive.max() < MAX_DRIVE or time == len(responses)):
                settings += [Setting(0.6 * gains, 2.5 * time, 0.0, time), Setting(1.5 * gains, 5.0 * time, 0.6 * time, time)]
    return settings


def _pairings(n_loops: int, n_actuators: int) -> list[np.ndarray]:
    """Masks of shape (L, A): every actuator on every loop, and a few ways to give each loop an actuator of its own."""
    single = [
        np.eye(n_actuators)[list(chosen)]
        for chosen in itertools.islice(itertools.permutations(range(n_actuators), n_loops), 4)
    ]
    return [np.ones((n_loops, n_actuators)), *(single if n_actuators > 1 else [])]


def with_spare_loops(findings: Findings, settings: list[Setting], best: Setting) -> list[Setting]:
    """
    Settings in which an actuator that no loop uses steadies one of the readings that it moves most.
    It holds that reading where it starts, or on a reading of about the same size that no actuator moves.

    A turbine's torque can hold its power, but only while the pitch holds its speed. The loops of such settings can be no
    good alone, so each pairing is tried with its gains from halfway through the response, beside the ``best`` so far.
    """
    (law, echoes, _), responses = findings.survey, findings.responses
    spread = spread_of(findings.survey.readings)
    is_free = (spread > 0) & ~echoes.any(axis=0) & ~law.start_gains.any(axis=0) & ~law.error_matrix.any(axis=1)
    is_external = is_free & ~responses.any(axis=(0, 2))
    pairings: dict[bytes, list[Setting]] = {}
    for setting in settings:
        pairings.setdefault(setting.gains.any(axis=1).tobytes(), []).append(setting)
    mains = [best]
    for group in pairings.values():
        sizes = np.array([np.linalg.norm(setting.gains) for setting in group])
        mains.append(group[np.argmax(sizes <= 2 * sizes.min())])
    found = []
    for main in mains:
        for actuator in np.flatnonzero(~main.gains.any(axis=1)):
            effects = is_free * np.abs(responses[:, :, actuator]).max(axis=0) / _nonzero(spread)
            for column in np.argsort(-effects)[: min(np.count_nonzero(effects), N_SPARE_READINGS)]:
                response = responses[:, column, actuator]
                halfway = response[np.argmax(np.abs(response) >= np.abs(response).max() / 2)]
                for gain in (2, 8, 32):
                    feedback = np.zeros_like(law.feedforward)
                    feedback[actuator, column] = -gain / halfway
                    found.append(main._replace(feedback=feedback))
                    distances = np.where(is_external, np.abs(law.center - law.center[column]), np.inf)
                    # It would not start from its last output, which max_move has to count from.
                    is_limited = law.max_move[actuator] < law.high[actuator] - law.low[actuator]
                    if distances.min() < 2 * spread[column] and not is_limited:
                        following = feedback.copy()
                        following[actuator, distances.argmin()] = gain / halfway
                        found.append(main._replace(feedback=following, bias=following @ law.center))
    return found


def state_feedback(findings: Findings) -> tuple[Findings, list[Setting]]:
    """
    Optimal linear regulators for a linear model of random play, from gentle to strong. They serve where no PID setting does.

    The findings that come with them start each guessed actuator where the model is at rest.
    """
    law, echoes, episodes = survey = findings.survey
    spread, half_range = spread_of(survey.readings), (law.high - law.low) / 2
    states = np.flatnonzero((spread > 0) & findings.responses.any(axis=(0, 2)) & ~echoes.any(axis=0))
    before, outputs, after = transitions(episodes, law.center)
    inputs = (outputs - law.start) / _nonzero(half_range)
    causes = np.column_stack([before[:, states] / spread[states], inputs, np.ones(len(inputs))])
    a, b, drift = np.split(np.linalg.lstsq(causes, after[:, states] / spread[states])[0].T, [len(states), -1], axis=1)
    shift = ~law.start_gains.any(axis=1) * half_range * np.linalg.lstsq(b, -drift[:, 0])[0]
    at_rest = replace(law, start=np.clip(law.start + shift, law.low, law.high))
    length = float(np.mean([len(episode.actions) for episode in episodes]))
    settings = []
    for effort in (0.1, 1, 10, 100, 1000):
        costs = np.diag(np.where(np.isin(states, law.measured), 1.0, 0.1)), effort * np.eye(len(half_range))
        try:
            value = solve_discrete_are(a, b, *costs)
        except (np.linalg.LinAlgError, ValueError):  # The model cannot be stabilised.
            continue
        feedback = np.zeros_like(law.feedforward)
        feedback[:, states] = (
            -half_range[:, None] * np.linalg.solve(costs[1] + b.T @ value @ b, b.T @ value @ a) / spread[states]
        )
        gains = -feedback[:, law.measured]
        feedback[:, law.measured] = 0
        if gains.any(axis=0).all():
            settings.append(Setting(gains, 20 * length, 0.0, max(length / 4, 1), feedback))
    return findings._replace(survey=survey._replace(law=at_rest)), settings


def _is_read(law: ControlLaw, setting: Setting) -> np.ndarray:
    """The actuators that start from a reading of their output. One that makes a reading follow another starts on their gap."""
    return np.logical_and(law.start_gains.any(axis=1), setting.bias == 0)


def law_of(law: ControlLaw, setting: Setting) -> ControlLaw:
    """A law without gains, given those of the setting."""
    is_read = _is_read(law, setting)
    return replace(
        law,
        feedforward=law.feedforward + setting.feedback,
        start=law.start + setting.bias,
        start_gains=np.where(is_read[:, None], law.start_gains, setting.feedback),
        proportional=setting.gains,
        integral_gains=setting.gains / setting.integral_time,
        derivative=-setting.derivative_time * setting.gains @ np.eye(law.n_readings)[list(law.measured)],
        rate_filter=np.full(law.n_readings, 1 / (1 + setting.response_time / 8)),
    )


def best_law(player: Player, laws: list[ControlLaw], n_steps: float) -> int:
    """The index of the best law, by successive halving: each round drops two thirds, and plays the rest for longer."""
    rivals = np.arange(len(laws))
    n_rounds = max(int(np.ceil(np.log(len(laws)) / np.log(3))), 1)
    for _ in range(n_rounds):
        steps_each = n_steps / n_rounds / len(rivals)
        seeds = player.new_seeds(int(np.clip(steps_each / player.episode_steps, 1, 20)))
        horizon = int(steps_each / player.plant.n_variants) + 1
        episodes = player.play([laws[index] for index in rivals], seeds, horizon)
        # In the beginning of an episode high gains look best, whatever they do later.
        ranks = player.scores(episodes, first_step=horizon // 2 if horizon < player.episode_length else 0).ranks()
        rivals = rivals[ranks.argsort()[: -(-len(rivals) // 3)]]
    return int(rivals[0])


class Coordinates:
    """
    Maps free numbers, of which a unit is a fair step, to laws. Zeros give the setting.

    A gain that has a sign is searched by its logarithm. Any other is the sinh of its number, so that it too spans decades.

    :param readings: Of the setting's closed loop. They give each reading's centre and spread
    """

    def __init__(self, findings: Findings, setting: Setting, readings: np.ndarray, player: Player) -> None:
        law, echoes, _ = findings.survey
        is_read = _is_read(law, setting)
        center = np.median(readings, axis=0)
        self._feedback = setting.feedback + np.zeros_like(law.feedforward)
        # What the setting's further gains add at the new centre.
        self._bias = ~is_read * (setting.bias + self._feedback @ (center - law.center))
        self._law = replace(law, center=center, start=law.start + is_read * (law.start_gains @ (center - law.center)))
        self._setting, self._is_read, self._length = setting, is_read, player.episode_length
        self._half_range = (law.high - law.low)[:, None] / 2
        self._steady_gains = np.abs(np.vecdot(findings.loop_responses[-1], setting.gains.T))
        # A loop's gain on another actuator is sized by its own, or by what that actuator's response allows, if that is less.
        strongest = np.abs(findings.loop_responses[: round(setting.response_time)]).max(axis=0).T
        own = np.abs(setting.gains / _nonzero(self._half_range)).max(axis=0)
        self._units = 1 / np.maximum(1 / own, strongest * self._half_range)
        self._spread = np.maximum(spread_of(readings), 0.1 * spread_of(findings.survey.readings))
        errors = readings @ law.error_matrix
        self._error_size = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), 1e-12)
        self._largest_error = np.maximum(np.abs(errors).max(axis=0), self._error_size)
        # The rate of a set point that only jumps is of little use, and every number slows the search.
        is_ramped = np.mean(np.diff(readings, axis=0) != 0, axis=0) > 0.2
        self._set_points = [column for column in dict.fromkeys(law.set_points) if column >= 0 and is_ramped[column]]
        self._fed = [c for c in np.flatnonzero(self._spread).tolist() if c not in law.measured and not echoes[:, c].any()]
        self._clamps = [
            (column, limit)
            for measured, column in zip(law.measured, law.set_points, strict=True)
            for limit in player.targets.limits
            if limit.measurement == measured and column >= 0
        ]
        n_actuators, n_loops = setting.gains.shape
        crossed = (n_actuators, n_loops * (n_actuators > 1))
        shapes = {
            **dict.fromkeys(("gain", "integral", "derivative", "error_limit", "integral_limit"), (n_loops,)),
            **dict.fromkeys(("cross_p", "cross_i"), crossed),
            **dict.fromkeys(("carry", "memory"), (n_actuators,)),
            **dict.fromkeys(("rate_filter", "memory_filter"), (1,)),
            "start": (int((~is_read).sum()),),
            "feedback": (int(self._feedback.any(axis=1).sum()),),
            "margin": (len(self._clamps),),
            "feedforward": (n_actuators, len(self._fed)),
            "set_point_rate": (n_actuators, len(self._set_points)),
        }
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        self.size = sum(sizes)
        indices = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.indices = {name: part.reshape(shapes[name]) for name, part in zip(shapes, indices, strict=True)}

    def law(self, numbers: np.ndarray) -> ControlLaw:
        law, setting, half_range = self._law, self._setting, self._half_range
        x = {name: np.clip(STEP_SIZES[name] * numbers[indices], -8, 8) for name, indices in self.indices.items()}
        gain, time = np.exp(x["gain"]), setting.response_time
        proportional = gain * (setting.gains + self._across(x["cross_p"]))
        lead = 0.2 * time * np.sinh(np.arcsinh(5 * setting.derivative_time / time) + x["derivative"])
        # An offset fades at the rate I G / (1 + P G), where G is the plant's gain.
        slowest = (gain + 1 / np.maximum(self._steady_gains, 0.2)) / (SLOWEST_RESET * self._length)
        reset_rate = np.maximum(gain * np.exp(x["integral"]) / setting.integral_time, slowest)
        integral_gains = reset_rate * (setting.gains + self._across(x["cross_i"]))
        # However the error is clipped, the integral can cross a fifth of an actuator's range in an episode.
        least_limit = 0.4 / (self._length * np.abs(integral_gains / _nonzero(half_range)).max(axis=0))

        feedforward, derivative = np.zeros((2, *law.feedforward.shape))
        units = 0.04 * _nonzero(half_range) / self._spread[self._fed]
        feedforward[:, self._fed] = units * np.sinh(x["feedforward"])
        # An actuator's further gains belong together, as those on a reading and on what it follows do.
        strength = np.ones(len(feedforward))
        strength[self._feedback.any(axis=1)] = np.exp(x["feedback"])
        feedforward += strength[:, None] * self._feedback
        derivative[:, law.measured] = -lead * proportional
        # How far a typical error may move each actuator.
        sizes = (half_range * self._units * self._error_size).max(axis=1, keepdims=True)
        derivative[:, self._set_points] += 0.1 * time * sizes * np.sinh(x["set_point_rate"]) / self._error_size.mean()

        start, start_gains = law.start + strength * self._bias, law.start_gains.copy()
        start[~self._is_read] += half_range[~self._is_read, 0] * x["start"]
        # Without a reading of the output, the start is what the feedforward asks for at rest.
        at_rest = np.eye(law.n_readings)
        for measured, column in zip(law.measured, law.set_points, strict=True):
            if column >= 0:
                at_rest[column] = np.eye(law.n_readings)[measured]
        start_gains[~self._is_read] = (feedforward @ at_rest)[~self._is_read]
        start[~self._is_read] += (feedforward @ (at_rest @ law.center - law.center))[~self._is_read]

        carry = 0.95 * np.tanh(x["carry"])
        # So that smoothing leaves the lasting effect of the other gains as it is.
        rest = (1 - carry)[:, None]
        return replace(
            law,
            start=start,
            start_gains=start_gains,
            feedforward=rest * feedforward,
            proportional=rest * proportional,
            integral_gains=rest * integral_gains,
            derivative=rest * derivative,
            error_limit=1.5 * self._largest_error * np.exp(x["error_limit"]),
            integral_limit=np.maximum(self._largest_error * np.exp(x["integral_limit"]), least_limit),
            rate_filter=np.full(law.n_readings, expit(np.log(8 / time) + x["rate_filter"])),
            carry=carry,
            memory_gains=rest * np.diag(0.2 * np.sinh(x["memory"])),
            memory_filter=np.full(len(carry), expit(-np.log(time + 1) + x["memory_filter"])),
            clamp=self._clamp(x["margin"]),
        )

    def _across(self, numbers: np.ndarray) -> np.ndarray:
        """Gains at right angles to each loop's own direction, which they can therefore never cancel."""
        if not numbers.size:
            return np.zeros_like(self._setting.gains)
        own = self._setting.gains / _nonzero(self._half_range)
        own /= self._units * np.linalg.norm(own / self._units, axis=0)
        scaled = 0.2 * np.sinh(numbers)
        return self._half_range * self._units * (scaled - own * np.vecdot(own.T, scaled.T))

    def _clamp(self, numbers: np.ndarray) -> np.ndarray:
        """A set point is kept a searched margin inside its measurement's limits."""
        clamp = self._law.clamp.copy()
        for (column, limit), number in zip(self._clamps, numbers, strict=True):
            margin = min(0.1 * self._spread[limit.measurement] * np.exp(0.7 * number), (limit.high - limit.low) / 2)
            clamp[:, column] = np.clip(clamp[:, column], limit.low + margin, limit.high - margin)
        return clamp


def spread_of(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, which a few runaways do not sway. It is 0 for a constant."""
    kept = np.clip(rows, *np.quantile(rows, [0.02, 0.98], axis=0))
    spread = np.where(np.ptp(kept, axis=0) > 0, kept.std(axis=0), rows.std(axis=0))
    return spread * (np.ptp(rows, axis=0) > 1e-6 * np.abs(rows).max(axis=0))


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 1.0, values)


class LawSearch:
    """
    Starts from the best of the settings that the bump tests suggest, which it spends ``n_steps`` to find.

    :param watch: Plays a few episodes of a law
    """

    def __init__(
        self,
        player: Player,
        findings: Findings,
        n_steps: float,
        watch: Callable[[ControlLaw], list[Episode]],
        rng: np.random.Generator,
    ) -> None:
        self._player, self._rng = player, rng
        settings = settings_from(findings)
        measured = findings.survey.law.measured
        unmoved = [column for column in measured if not findings.responses[:, column].any()]
        if unmoved or not settings:
            names = ", ".join(f"'{player.targets.names[column]}'" for column in unmoved or measured)
            raise ValueError(
                f"No actuator moves {names} within {counted(len(findings.responses), 'step')}. Check that set_points has "
                "each measurement first and its set point second. If the plant is slower than that, give more n_steps."
            )

        def best_setting(rivals: list[Setting], n_steps: float) -> Setting:
            return rivals[best_law(player, [law_of(findings.survey.law, setting) for setting in rivals], n_steps)]

        best = best_setting(settings, n_steps)
        if rivals := with_spare_loops(findings, settings, best):
            best = best_setting([best, *rivals], n_steps / 2)
        episodes = watch(law_of(findings.survey.law, best))
        if np.mean([episode.has_tripped for episode in episodes]) > 0.5:
            at_rest, rivals = state_feedback(findings)
            laws = [law_of(findings.survey.law, best), *(law_of(at_rest.survey.law, setting) for setting in rivals)]
            if index := best_law(player, laws, n_steps / 2):
                findings, best, episodes = at_rest, rivals[index - 1], watch(laws[index])
        readings = np.concatenate([episode.readings for episode in episodes])
        self._coordinates = Coordinates(findings, best, readings, player)
        self._numbers, self._n_runs = np.zeros(self._coordinates.size), 0

    @property
    def law(self) -> ControlLaw:
        return self._coordinates.law(self._numbers)

    def run(self, n_steps: float) -> None:
        """Search on from the present law."""
        end = self._player.n_steps + n_steps
        if not self._n_runs:
            self._search(
                np.concatenate([self._coordinates.indices[name].ravel() for name in FIRST_SEARCHED]),
                1.0,
                FIRST_SHARE * n_steps,
            )
        self._n_runs += 1
        self._search(np.arange(self._coordinates.size), LATER_STEP / self._n_runs, end - self._player.n_steps)

    def _search(self, free: np.ndarray, step_size: float, n_steps: float) -> None:
        player = self._player

        def filled(values: np.ndarray) -> np.ndarray:
            numbers = self._numbers.copy()
            numbers[free] = values
            return numbers

        def score(candidates: np.ndarray, seeds: list[int]) -> Scores:
            return player.scores(player.play([self._coordinates.law(filled(values)) for values in candidates], seeds))

        self._numbers = filled(
            search(score, self._numbers[free], step_size, n_steps, player.episode_steps, player.seeds, self._rng)
        )
