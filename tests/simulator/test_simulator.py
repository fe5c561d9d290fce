"""``Log.simulator``: what it learns of a plant, and when it owns up to being poor."""

import dataclasses
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from sb3_sgmm import Log
from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.benchmark.offline._verdicts import PLANT_LOGS
from sb3_sgmm.simulator._data import without_wild_rewards
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS
from sb3_sgmm.simulator._runs import Runs
from tests.simulator.processes import OBSERVED, TIME_CONSTANT, read, reward, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:This simulator is too poor", "error:The valve")]


def held(env, action, n_steps=80):
    env.reset(seed=1)
    return np.array([env.step(np.array([action]))[0] for _ in range(n_steps)])


def poor(log):
    with pytest.warns(UserWarning, match="too poor to use"):
        report = log.simulator().report
    assert not report.is_good
    return " ".join(str(report).split())


def test_it_is_a_plain_environment_with_the_plants_dead_time_and_gain():
    env = read(table(dead_time=5, gains=(0.8, 0.03))).simulator()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_env(env, skip_render_check=True)
    low, high = held(env, 45), held(env, 55)
    response = (high - low)[:, 0] / 10
    truth = 1 - (1 - 1 / TIME_CONSTANT) ** np.maximum(np.arange(80) - 4, 0)
    np.testing.assert_allclose(response, truth, atol=0.08)
    np.testing.assert_array_equal(low[:, 1], high[:, 1])
    np.testing.assert_allclose(high[:, 2], 55)
    assert env.report.external == ("sp",) and env.report.fits["pv"] > 0.9
    assert "Taken to be external" in str(env.report) and "Simulator: linear" in str(env.report)


def test_it_follows_a_valve_that_is_not_linear():
    env = read(table(valve=lambda op: op**2 / 50, load=0.02)).simulator()
    levels = [held(env, action)[-1, 0] for action in (44, 50, 56)]
    assert np.diff(levels) == pytest.approx([11.3, 12.7], abs=0.3) and "not linear" in str(env.report)


def test_it_follows_a_pendulum_around_its_circle():
    env, truth = CASES["pendulum-noisy"]._replace(n_rows=2000).record(0).simulator(), gym.make("Pendulum-v1").unwrapped
    for seed in range(3):
        (cosine, sine, velocity), _ = env.reset(seed=seed)
        truth.state = np.array([np.arctan2(sine, cosine), velocity])
        for torque in np.float32([[1], [-1], [0.5]]):
            ours, theirs = env.step(torque), truth.step(torque)
        assert ours[0] == pytest.approx(theirs[0], abs=0.05) and ours[1] == pytest.approx(theirs[1], abs=0.2)
    assert np.hypot(*held(env, 2, 100)[-1, :2]) == pytest.approx(1)


def test_a_plant_without_noise_gets_no_lags_to_patch_up_its_curvature():
    env = PLANT_LOGS["four-tanks"].log(1030).simulator()
    assert "not linear, from the last row" in str(env.report) and min(env.report.fits.values()) > 0.999


def test_discrete_actions_end_an_episode_at_the_limit_that_the_log_shows():
    env = CASES["cartpole-random"]._replace(n_rows=2000).record(0).simulator()
    env.reset(seed=0)
    for _ in range(40):
        observation, earned, terminated, *_ = env.step(1)
        if terminated:
            break
    assert terminated and earned == pytest.approx(1) and 0.2 < abs(observation[2]) < 0.28
    with pytest.raises(ValueError, match="not one of Discrete"):
        env.step(2)


def test_a_trip_in_a_table_ends_an_episode_with_its_penalty():
    frame = table(trip=60)
    env = read(frame.assign(r=reward(frame) - 500 * frame.terminated), reward="r").simulator()
    env.reset(seed=0)
    steps = [env.step(np.array([70])) for _ in range(30)]
    observation, earned, *_ = next(step for step in steps if step[2])
    assert 60 < observation[0] < 62 and earned < -490


def test_each_member_reproduces_the_log_under_its_actions():
    frame = table(dead_time=3, load=0.3)
    frame = frame.assign(error=frame.sp - frame.pv)
    for observed in (OBSERVED, ["error", "sp", "last op"], [*OBSERVED, "error"]):
        log = read(frame, observed, lambda rows: -((rows.sp - rows.pv) ** 2))
        runs, members, starts = Runs(FittedPlant(log), N_MEMBERS), np.arange(N_MEMBERS), np.full(N_MEMBERS, 250)
        runs.start(members, members, starts, starts)
        for step in range(250, 320):
            runs.step(np.tile(log.actions[step], (N_MEMBERS, 1)))
        np.testing.assert_allclose(runs.rows, log.observations[starts + 70], atol=1e-4)
        np.testing.assert_allclose(runs.collect_rewards()[-1], log.rewards[319], atol=0.05)
        assert runs.plant.dynamics.n_states == 1


@pytest.mark.parametrize(
    ("function", "source"),
    [
        (lambda rows: -abs(rows.pv - rows.sp) - abs(rows.op - rows["last op"]), "come from your function"),
        (lambda rows: -abs(rows.pv.shift(-1) - rows.sp.shift(-1)).fillna(0), "come from your function"),
        (lambda rows: -abs(rows.pv - rows.sp) - rows.op.diff(3).abs().fillna(0) / 100, "come from your function"),
        (lambda rows: -abs(rows.pv - rows.sp) - rows.kw, "reads more than"),
        (lambda rows: -abs(rows.pv - rows.sp) / rows.sp.max(), "reads more than"),
    ],
)
def test_rewards_are_the_functions_also_for_actions_that_were_never_logged(function, source):
    frame = table(1500, dither=1)
    env = read(frame.assign(kw=frame.op / 10), reward=function).simulator()
    actions = np.random.default_rng(0).uniform(45, 55, 12)
    observations, rewards = [env.reset(seed=0)[0]], []
    for action in actions:
        observation, earned, *_ = env.step(np.array([action]))
        observations.append(observation)
        rewards.append(earned)
    rows = pd.DataFrame([*observations[:-1], [0, frame.sp.max(), 0]], columns=OBSERVED).assign(op=[*actions, 0])
    assert rewards[3:-1] == pytest.approx(function(rows.assign(kw=rows.op / 10))[3:-2].tolist(), abs=0.02)
    assert source in " ".join(str(env.report).split())


def test_a_price_that_only_the_function_reads_is_replayed_if_it_is_named():
    frame = table(1500).assign(price=np.repeat([1.0, 3.0], 750))
    env = read(frame, reward=lambda rows: -rows.price * rows.op, external=["sp", "price"]).simulator()
    earned = {(env.reset(seed=seed), env.step(np.array([10])))[1][1] for seed in range(10)}
    assert earned == {-10, -30} and env.observation_space.shape == (3,)


def test_a_measured_disturbance_is_external_and_a_coarse_sensor_is_not():
    frame = table(load=1, feedforward=1)
    report = read(frame.assign(pv=frame.pv.round()), [*OBSERVED, "load"]).simulator().report
    assert report.external == ("sp", "load") and not report.doubts


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"hold": 10**6, "load": 1}, "'op' only ever follows the measurements"),
        ({"load": 1, "feedforward": 1}, "a disturbance that is not observed"),
        ({"hold": 10**6, "load": 1, "dither": 1, "valve": lambda op: 50}, "miss most of the movement of 'pv'"),
        ({"hold": 10**6, "load": 1, "dither": 1, "valve": lambda op: 50}, "uncertain what 'op' does"),
    ],
)
def test_a_log_that_hides_what_the_action_does_gives_a_poor_simulator(options, fault):
    assert fault in poor(read(table(**options)))


def test_rewards_and_endings_that_the_columns_do_not_explain_make_it_poor():
    frame = table(1500).drop(columns="terminated")
    assert "do not explain the rewards" in poor(read(frame, reward="load"))
    assert "every step earned the same" in poor(read(frame.assign(r=1.0), reward="r"))
    assert "why episodes end" in poor(read(frame.assign(terminated=frame.index % 70 == 69)))


def test_the_landers_contact_with_the_ground_makes_it_poor():
    assert "leg contact'" in poor(CASES["lander-30%-random"]._replace(n_rows=2000).record(0)).split("too poor", 1)[1]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: read(table(300), reward=None), "it has no rewards"),
        (lambda: read(table(50)), "it has 49 steps"),
        (lambda: read(table(300).assign(run=np.arange(300) // 4), episode="run"), "are too short"),
        (lambda: read(table(300).assign(op=40.5)), "the action 'op' never moved"),
        (lambda: read(table(300), external=OBSERVED), "move none of its columns"),
        (lambda: Log.record("FrozenLake-v1", lambda state: state % 4, 300, seed=0), "not a Box"),
    ],
)
def test_a_log_that_cannot_support_one_is_refused(make, reason):
    with pytest.raises(ValueError, match=reason):
        make().simulator()


def test_a_dictionary_of_observations_is_served_in_its_own_types():
    frame = table(1500).assign(shift=np.arange(1500) // 250 % 3)
    space = spaces.Dict(loop=spaces.Box(0, 100, (3,)), shift=spaces.Discrete(3))
    env = read(frame, [*OBSERVED, "shift"], observation_space=space).simulator()
    assert env.reset(seed=0)[0] in space and env.step(np.array([100]))[0] in space


def test_only_a_lone_reward_far_from_all_others_is_wild():
    log = read(table(1000))

    def n_wild(steps, value=-1e6, rewards=log.rewards, terminated=log.terminated):
        rewards = np.where(np.isin(np.arange(1000), steps), value, rewards)
        return without_wild_rewards(dataclasses.replace(log, rewards=rewards, terminated=terminated))[1]

    assert (n_wild([5]), n_wild([5, 500], 1e6), n_wild([5, 500, 700]), n_wild([])) == (1, 2, 0, 0)
    assert n_wild([5], rewards=np.zeros(1000)) == n_wild([5], terminated=np.arange(1000) == 5) == 0
    with pytest.warns(UserWarning, match="outlying rewards"):
        assert dataclasses.replace(log, rewards=np.append(-1e6, log.rewards[1:])).simulator().report.is_good
