"""The retired parts of training, called as their releases called them."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from stable_baselines3.common.callbacks import ConvertCallback

from sb3_sgmm import SGMMQ
from sb3_sgmm._compat._tables import RETIRED_FIELDS
from tests.tasks import Doors, probes, small_model


def ready_to_collect(model):
    return model._setup_learn(1000, None, reset_num_timesteps=False)[1]


def test_the_recipes_old_fields_read_write_and_name_the_keys_of_results(monkeypatch):
    from sb3_sgmm.common.recipe import RECIPE, Recipe
    from sb3_sgmm.training.schedules import Plan, built_in

    monkeypatch.setattr(RECIPE, "youth", 10_000)
    assert RECIPE.min_schedule_steps == built_in()["youth"] == 10_000 and "min_schedule_steps" not in built_in()
    assert Recipe(rare=0.5).sparse_reward_rate == dataclasses.replace(RECIPE, rare=0.5).rare == 0.5
    assert copy.copy(RECIPE) == pickle.loads(pickle.dumps(RECIPE)) == RECIPE
    with pytest.raises(AttributeError):
        RECIPE.yuoth = 1

    plan = Plan(0, 40_000, 64)
    assert RECIPE.slowing_components == (16, 64) and [plan.budget_rate_share(n) for n in (3, 16, 64)] == [0.5, 0.5, 1]
    with pytest.warns(UserWarning, match="no longer uses"):
        RECIPE.slowing_components = (4, 64)
        assert plan.budget_rate_share(3) == 0.25
        RECIPE.slowing_components = (16, 64)
    assert plan.learning_rate(20_000) == RECIPE.peak_learning_rate / 2 and plan.allowed_components(20_000, 3) == 3
    assert plan.sparsity_share(39_000, informed_at=0) == 1 and plan.optimism_share(0, informed_at=100) == 1


@pytest.mark.parametrize("name", RETIRED_FIELDS)
def test_a_field_whose_rule_is_gone_reads_and_warns_when_written(name):
    from sb3_sgmm.common.recipe import RECIPE, Recipe

    value = getattr(RECIPE, name)
    for write in (lambda: setattr(RECIPE, name, value), lambda: Recipe(**{name: value})):
        with pytest.warns(UserWarning, match=f"no longer uses RECIPE.{name}"):
            write()


def test_the_recipe_takes_its_released_arguments_by_position():
    from sb3_sgmm.common.recipe import Recipe

    size = (64, 96, 7, 12, (2, 3))
    units = (100.0, 0.3, 1.5, 0.05, 30.0, 50.0, 0.3, 10.0, 8.0, 10.0, 3)
    initialisation = (0.55, 2.0, 500, 500)
    learning = (4.5e-3, 0.7, 2, 20_000, 0.3, (1.0, 0.3), 0.5, 10_000)
    with pytest.warns(UserWarning, match="no longer uses"):
        recipe = Recipe(*size, *units, *initialisation, *learning, 5_000, 15, 0.4, 0.77)
    assert recipe == Recipe(optimistic_exploration=0.77) != Recipe()
    with pytest.raises(TypeError, match="yuoth"):
        Recipe(yuoth=1)


def test_a_packed_mixture_gives_q_in_the_users_units():
    model = small_model("Pendulum-v1").learn(100)
    packed, states = model.q_net.packed(), probes(3).astype(float)
    np.testing.assert_array_equal(packed.q_values(states), model.q_values(states))
    np.testing.assert_array_equal(packed.one_row(states[0]), model.q_values(states[:1]))
    assert packed.one_row(states) is None and packed.one_row(np.full(3, np.nan)) is None
    assert model.q_net.scaling.value_map() == list(model.q_net.scaling.value_transform)


def test_upkeep_of_a_model_calibrates_and_prunes_it():
    from sb3_sgmm.training.schedules import Plan
    from sb3_sgmm.training.upkeep import Upkeep

    model = small_model(learning_starts=1000, max_components=12).learn(600)
    model.max_components = 4
    upkeep = Upkeep(model)
    upkeep.start_plan(Plan(0, 2000, 12))
    upkeep.notice_rewards(np.ones(1), [True], [{}])
    assert upkeep.is_over_budget() and not upkeep.awaits_news and not upkeep.has_seen_reward
    assert upkeep.before_updates(600) is True
    assert upkeep.has_seen_reward and model.q_net.scaling.n_calibration_states == 600 and 4 < model.n_components < 12
    assert upkeep.objective(600).huber_delta == pytest.approx(3 * upkeep.reward_size) and upkeep.next_due > 600
    assert upkeep.share_remembered(1200) == 0.5 and upkeep.default_learning_rate(600, 600) > 0
    upkeep.set_learning_rate(0.125)
    upkeep.after_update(0.5)
    assert model.policy.optimizer.param_groups[0]["lr"] == 0.125 and upkeep.state()["rate_sum"] == 0.5
    upkeep.prune(allowed=3)
    assert model.n_components == 3


def test_upkeep_of_a_trainers_parts_works_on_its_state():
    from sb3_sgmm.training.upkeep import Upkeep

    model = small_model().learn(600)
    upkeep = Upkeep(model.policy, model.trainer.settings, state=model.trainer.state, replay=model._current_replay())
    upkeep.calibrate()
    upkeep.prune(n_allowed=5)
    assert upkeep.state is model.trainer.state and upkeep.state.due.calibration > 600 and model.n_components == 5


def test_the_fast_loop_takes_after_step_in_either_place():
    from sb3_sgmm.training import fast_loop

    model, seen = small_model(), []
    middle = (ready_to_collect(model), model.train_freq, model.replay_buffer, None, 50, None)
    fast_loop.collect_rollouts(model, model.env, *middle, lambda *_: seen.append("last"))
    fast_loop.collect_rollouts(model, model.env, lambda *_: seen.append("third"), *middle)
    assert seen == ["last", "third"] and model.replay_buffer.size() == 2


def test_the_quick_and_steady_loops_collect_and_update():
    from sb3_sgmm.training.quick import quick_collector
    from sb3_sgmm.training.steady import can_run_steadily, run_steadily

    model = small_model("Pendulum-v1").learn(100)
    collector = quick_collector(model, SGMMQ, ready_to_collect(model))
    assert collector.serves() and collector.collect(None).episode_timesteps == 1
    actions = np.zeros((1, 1), np.float32)
    collector.collect(None, (actions, actions, collector.step(actions)))
    assert model.replay_buffer.size() == model.num_timesteps == 102 and can_run_steadily(model, collector)
    n_updates = model._n_updates
    assert run_steadily(model, collector, 110) is None
    assert model.replay_buffer.size() == 109 and model._n_updates == n_updates + 7
    assert not can_run_steadily(model, quick_collector(model, SGMMQ, ConvertCallback(lambda *_: True)))


def test_a_trail_marks_greedy_steps_that_follow_on():
    from sb3_sgmm.training.trail import Trail, greedy_steps

    buffer, trail = small_model().replay_buffer, Trail()
    for row, greedy in enumerate([1, 1, 0, 1, 1]):
        if row == 3:
            trail.break_off()
        trail.greedy_actions = [greedy]
        trail.mark(buffer, np.array([1]))
        buffer.pos += 1
    assert greedy_steps(buffer)[:5, 0].tolist() == [False, True, False, False, True]


def test_a_mask_reader_catches_the_last_mask():
    from sb3_sgmm.training.masks import MaskReader

    model = small_model(Doors(), use_masking=True)
    model.env.reset()
    with MaskReader(model.env, model.policy.actuators).catching_last_masks():
        infos = [model.env.step(np.array([1]))[3][0] for _ in range(5)]
    assert infos[-1]["action_mask"].tolist() == Doors.MASKS[1].tolist() and "action_mask" not in infos[0]


def test_gather_batch_takes_the_arguments_of_every_release():
    from sb3_sgmm.updates.kernels.gather import gather_batch

    steps = np.arange(4, dtype=np.float32)
    dones, timeouts = np.float32([0, 0, 1, 0]), np.zeros(4, np.float32)
    buffer = (steps.reshape(4, 1), 10 * steps, dones, timeouts, np.zeros(0, bool))
    seams = (tuple(np.zeros((2, 4, 1), np.uint8)),)
    shifts, uniforms, sizes = np.array([1]), np.array([0.0, 0.6, 0.9]), (4, 4, 1, 1, 2)
    for arguments in [(shifts, uniforms), (seams, shifts, uniforms)]:
        batch = (np.zeros((2, 3), np.int64), np.zeros((3, 1)), np.zeros(3), np.zeros(3))
        gather_batch(batch, buffer, *arguments, sizes, 0.5)
        assert [each.tolist() for each in batch] == [[[3, 1, 0], [3, 2, 1]], [[4], [2], [1]], [30, 20, 5], [0.5, 0, 0.25]]
    gather_batch(batch, buffer, seams, shifts, 0.3, (2, 1, 0, 1, 1), 0.5)
    assert batch[2].tolist() == [10] * 3

    batch = (np.zeros((3, 1)), np.zeros((3, 1)), np.zeros(3, np.int64), np.zeros(3), np.zeros(3))
    buffer = (steps.reshape(4, 1), -steps.reshape(4, 1), steps, 10 * steps, dones, timeouts)
    gather_batch(batch, buffer, np.array([0.0, 0.3, 0.9]), (4, 4, 1, 0), 0.5, -1)
    assert [each.ravel().tolist() for each in batch] == [[3, 2, 0], [-3, -2, 0], [4, 3, 1], [30, 20, 0], [0.5, 0, 0.5]]


@pytest.mark.parametrize(("last", "verdict"), [(100, ""), (30, "far below the 10"), (None, "not clearly better")])
def test_an_episode_record_still_judges_and_pickles(last, verdict):
    from sb3_sgmm.training.progress import EpisodeRecord

    record, rng = EpisodeRecord(), np.random.default_rng(0)
    for episode, level in enumerate(np.repeat([0] * 5 if last is None else [0, 50, 100, 100, last], 40)):
        record.add(100 * episode, np.array([level + 10 * rng.normal()]), np.array([True]), episode < 40)
    failure = pickle.loads(pickle.dumps(record)).failure()
    assert verdict in failure and bool(verdict) == bool(failure) and record.random_play().n == 40


def test_the_state_dict_of_a_network_loads_under_its_old_names():
    source, model = small_model().learn(600), small_model()
    old = {name.replace("first_success_step", "informed_at"): value for name, value in source.q_net.state_dict().items()}
    model.q_net.load_state_dict(old)
    assert model.q_net.scaling.informed_at == source.q_net.scaling.first_success_step < np.inf
