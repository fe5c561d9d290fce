"""The verdict, on controllers whose worth is known."""

import functools
import json
import threading

import numpy as np
import pytest

from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.envs._plants import timid_pump
from sb3_sgmm.simulator import Verdict
from sb3_sgmm.simulator._judging import Player, _plan_replays, _Replays, judge_controller
from sb3_sgmm.simulator._judging import judge as judge_player
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._report import fit_and_check
from tests.simulator.processes import OBSERVED, proportional, read, reward, table

pytestmark = pytest.mark.slow


def judge(log):
    plant, report = fit_and_check(log)
    assert report.is_good
    return lambda policy: judge_player(plant, report, Player(policy))


@functools.cache
def usual():
    return judge(read(table(2000)))


@functools.cache
def tank_log():
    return CASES["tank-timid-noisy"]._replace(n_rows=1000, noise=0).record(0)


def test_a_brisk_policy_is_better_and_an_idle_one_worse():
    assert usual()(proportional(2)).verdict == "better"
    assert usual()(lambda rows, *_: rows[:, 2]).verdict == "worse"


def test_one_large_win_neither_spoils_a_verdict_nor_makes_one():
    def verdict(policy):
        plant, report = fit_and_check(read(table(2000)))
        plant.logged_rewards[:, 1000] -= 1e6
        return judge_player(plant, report, Player(policy)).verdict

    assert verdict(proportional(2)) == "better" and verdict(lambda rows, *_: rows[:, 2]) == "unknown"


def test_the_logged_controller_itself_is_neither():
    found = judge(tank_log())(lambda rows, *_: timid_pump(rows.T).T)
    assert found.verdict == "unknown" and "too close to call" in found.reason


def test_a_policy_with_a_hole_beside_the_logged_steps_is_not_vouched_for():
    def policy(rows, *_):
        return np.where((rows[:, 0] < 34) & (rows[:, 1] > 50), 30, proportional(2)(rows))

    found = usual()(policy)
    assert found.worst_return > found.logged_return and found.verdict == "unknown" and "stays far off" in found.reason


def test_a_policy_that_leaves_the_logged_range_is_not_vouched_for():
    judged = judge(read(table(2000), reward=lambda rows: reward(rows) / 1000 + rows["pv"].to_numpy()))
    assert judged(lambda rows, *_: np.full(len(rows), 60)).verdict == "better"
    assert "beyond anything in the log" in judged(lambda rows, *_: np.full(len(rows), 80)).reason


def test_a_long_dead_time_that_barely_shows_is_put_in_doubt_by_either_model(monkeypatch):
    log = read(table(4000, dead_time=25, load=0.5, hold=200, gains=(0.1, 0.012)))
    assert "uncertain what 'op' does" in fit_and_check(log)[1].faults[0]
    monkeypatch.setattr("sb3_sgmm.simulator._plant.fit_process_model", lambda *_: None)
    found = judge(log)(proportional(1.5))
    assert found.worst_return > found.logged_return and found.verdict == "unknown" and "dead time is in doubt" in found.reason


def test_moves_that_may_be_an_unseen_disturbances_leave_it_unknown_and_noise_does_not():
    hidden, dithered = (table(2000, hold=10**6, load=0.5, **each) for each in ({"feedforward": 1}, {"dither": 8}))
    log = read(hidden)
    assert "does not show what moved 'op'" in fit_and_check(log)[1].doubts[0]
    assert judge(read(dithered))(proportional(3)).verdict == "better"


def test_a_guess_at_a_column_that_the_rewards_depend_on_must_be_confirmed():
    frame = table(2000).assign(price=np.random.default_rng(0).normal(size=2000).cumsum())
    guessed, named = (
        judge(read(frame, [*OBSERVED, "price"], lambda rows: reward(rows) - rows["price"].to_numpy(), external=external))
        for external in (None, ["sp", "price"])
    )
    assert "Confirm that with external=" in guessed(proportional(2)).reason
    assert named(proportional(2)).verdict == "better"


def test_an_operators_manual_spells_are_no_part_of_the_controllers_record():
    frame = table(2000, manual=range(500, 600))
    found = judge(read(frame))(proportional(2))
    kept = reward(frame.drop(index=range(500, 600)))[:-1].sum()
    n_stretches, logged = int(found.reason.split()[4]), found.logged_return
    assert n_stretches * logged == pytest.approx(kept, rel=1e-3)


class PositionalPI:
    """Its integral starts at zero, so it starts with a bump unless it is told the present output."""

    def __init__(self, gain):
        self.gain = gain
        self.reset()

    def reset(self, action=None):
        self.integral = 0.0 if action is None else float(action[0])

    def __call__(self, observation):
        error = observation[1] - observation[0]
        self.integral += self.gain * error / 10
        return self.integral + self.gain * error


def test_an_engineers_gains_get_a_verdict_with_travel_and_excursions():
    log = read(table(1200, dead_time=2))
    brisk, wild = (log.judge(PositionalPI(gain)) for gain in (1.5, 8))
    assert (brisk.verdict, wild.verdict) == ("better", "worse") and 1.5 < brisk.travel["op"] < 6 < wild.travel["op"]
    assert wild.excursions["op"] == pytest.approx((0, 100, log.actions.min(), log.actions.max()))
    assert "'op' goes from 0 to 100" in " ".join(str(wild).split()) and "Travel: 'op' moves" in str(brisk)
    assert f"holds for 'sp' from {log.observations[:, 1].min():.4g} to" in brisk.reason and "holds for" not in wild.reason
    assert Verdict.from_dict(json.loads(json.dumps(wild.to_dict()))) == wild


SHARED = PositionalPI(1.5)


class SharesItsMemory:
    """Every copy uses the same controller."""

    def reset(self, action=None):
        SHARED.reset(action)

    def __call__(self, observation):
        return SHARED(observation)


def test_a_controller_whose_copies_share_a_memory_or_cannot_be_made_is_judged_alike():
    plant, report = fit_and_check(read(table(400, hold=50)))
    locked = PositionalPI(1.5)
    locked.lock = threading.Lock()
    plain, *others = (judge_controller(plant, report, each) for each in (PositionalPI(1.5), SharesItsMemory(), locked))
    assert [each.worst_return for each in others] == pytest.approx([plain.worst_return] * 2)


def test_a_controller_keeps_its_memory_across_a_lost_row_but_not_into_a_new_episode():
    frame = table(1000, hold=10**6, dither=3).drop(columns="terminated").assign(run=np.arange(1000) // 250)
    starts = []
    player = Player(lambda rows, masks, is_start: starts.append(is_start) or rows[:, 2], width=6)
    for shift, n_starts in ((0, 1), (30, 4)):
        starts.clear()
        plant = FittedPlant(read(frame.assign(pv=frame.pv + shift * (frame.run % 2) + frame.index / 20), episode="run"))
        _Replays(plant, player, *_plan_replays(plant.data, player.budget))
        assert sum(starts) == n_starts


def test_a_controller_that_only_suits_the_logged_loads_is_not_called_better():
    frame = table(2000, load=0.5, hold=10**6, dither=1.5, gains=(0.2, 0.01)).assign(row=np.arange(2000))
    judged = judge(read(frame, [*OBSERVED, "row"], external=["sp", "row"]))
    by_heart = judged(lambda rows, *_: 50 - frame.load.to_numpy()[rows[:, 3].astype(int)])
    assert by_heart.verdict == "unknown" and "mirrored" in by_heart.reason


def test_a_small_saving_is_too_close_to_call():
    found = judge(tank_log())(lambda rows, *_: 5 + 0.022 * (rows[:, 1] - rows[:, 0]))
    assert found.worst_return > found.logged_return and found.verdict == "unknown" and "too close" in found.reason


def test_a_poor_simulator_judges_nothing_and_a_wrong_controller_is_refused():
    with pytest.warns(UserWarning, match="too poor"):
        found = read(table(500, hold=10**6, load=1)).judge(PositionalPI(1))
    assert (found.verdict, found.mean_return) == ("unknown", None) and "only ever follows" in " ".join(str(found).split())
    with pytest.raises(ValueError, match="must return one action"):
        tank_log().judge(lambda observation: observation)
