"""Action masks, several actuators and Tuple observations."""

import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from stable_baselines3.her import HerReplayBuffer

from sb3_sgmm import SGMMQ
from tests.tasks import Doors, Quiz, accuracy, both_backends, small_model

# Returns of several steps count the exploring in them, so that has to have left the buffer.
TWO_STEPS = dict(n_steps=2, buffer_size=400, exploration_fraction=0.1, exploration_final_eps=0)


def vec_env(kind, **options):
    if kind == "subprocesses":
        return make_vec_env(lambda: Doors(**options), 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs=dict(start_method="fork"))
    return make_vec_env(lambda: Doors(**options), 1 if kind == "one" else 2)


@pytest.mark.slow
@pytest.mark.parametrize("in_info", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"), [("one", {}), ("one", dict(backend="torch")), ("two", TWO_STEPS), ("subprocesses", {})]
)
def test_masked_actions_are_never_taken_and_count_in_no_target(kind, options, in_info):
    env = vec_env(kind, in_info=in_info)
    rate = dict(learning_starts=500, learning_rate=lambda left: 0.06 * left, gradient_steps=-1)
    model = small_model(env, use_masking=True, gamma=0.5, **rate, **options).learn(1000 * options.get("n_steps", 1))
    env.close()
    # The rooms alternate, paying at best -1 and -2. A forbidden door's untrained value would be far higher.
    values = [model.q_values(np.array([room]))[Doors.MASKS[room]].max() for room in (0, 1)]
    assert values == pytest.approx([-8 / 3, -10 / 3], abs=0.15)


@pytest.mark.parametrize(
    ("kind", "in_info"), [("one", False), ("two", False), ("subprocesses", True), ("subprocesses", False)]
)
def test_a_time_limit_keeps_the_last_states_mask(kind, in_info, tmp_path):
    env = vec_env(kind, in_info=in_info)
    model = small_model(env, use_masking=True).learn(40)
    env.close()
    model.save_replay_buffer(tmp_path / "buffer")
    model.load_replay_buffer(tmp_path / "buffer")
    buffer = model.replay_buffer
    rooms = buffer.observations[: buffer.pos, :, 0].astype(int)
    expected = Doors.MASKS[1 - rooms]
    assert buffer.dones.any()
    np.testing.assert_array_equal(buffer.action_masks[: buffer.pos], Doors.MASKS[rooms])
    np.testing.assert_array_equal(buffer.next_action_masks[: buffer.pos], expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_sb3_contribs_tools_work(tmp_path):
    def make():
        return make_vec_env(lambda: ActionMasker(Doors(in_info=True), lambda env: Doors.MASKS[env.room]))

    callback = MaskableEvalCallback(make(), eval_freq=300, best_model_save_path=tmp_path, verbose=0)
    small_model(make(), use_masking=True, gamma=0.5, learning_rate=0.01).learn(600, callback)
    model = SGMMQ.load(tmp_path / "best_model")
    assert evaluate_policy(model, make(), 3)[0] == -7
    model.exploration_rate = 1.0
    assert set(model.predict(np.zeros((50, 1)), action_masks=Doors.MASKS[0])[0]) == {0, 1}
    with pytest.warns(UserWarning, match="got none"):
        model.predict(np.zeros(1))
    model.predict(np.zeros(1))


@pytest.mark.parametrize(
    ("mask", "message"), [([1, 1], "must be 3 booleans"), ([0, 0, 0], "allows no action"), (None, "3 booleans")]
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(ValueError, match=message):
        small_model(ActionMasker(Doors(), lambda env: mask), use_masking=True).learn(5)
    if mask is not None:
        with pytest.raises(ValueError, match=message):
            small_model(Doors()).predict(np.zeros(1), action_masks=mask)


def test_masking_without_masks_is_refused():
    with pytest.raises(ValueError, match="has no action_masks"):
        small_model(use_masking=True).learn(5)
    with pytest.raises(ValueError, match="cannot keep action masks"):
        small_model(Doors(), use_masking=True, replay_buffer_class=HerReplayBuffer)
    model = small_model(Doors(), use_masking=True)
    model.replay_buffer = small_model(Doors()).replay_buffer
    with pytest.raises(ValueError, match="filled without action masks"):
        model.learn(5)


class Dials(Quiz):
    """Each actuator earns 1 for following the sign of its own column."""

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation, float(np.sum(action == self.answer(self.observation))), True, False, {}


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize(
    ("space", "answer"),
    [
        (spaces.MultiDiscrete([3, 2], start=[-1, 4]), lambda obs: [2, 1] * (obs > 0) + [-1, 4]),
        (spaces.MultiBinary(2), lambda obs: obs > 0),
    ],
)
def test_several_actuators_learn(backend, space, answer):
    dials = Dials(answer=answer, action_space=space)
    model = small_model(dials, backend=backend, learning_starts=500, learning_rate=lambda left: 0.08 * left).learn(950)
    assert accuracy(model, dials) >= 0.9
    assert model.predict(np.zeros((7, 2)))[0].shape == (7, 2) and model.q_values(np.zeros(2)).shape[0] in (4, 5)


def test_each_actuator_obeys_its_part_of_a_joined_mask():
    env = ActionMasker(Dials(answer=np.sign, action_space=spaces.MultiDiscrete([3, 2])), lambda _: [1, 0, 1, 0, 1])
    model = small_model(env, use_masking=True).learn(200)
    assert {tuple(action) for action in model.replay_buffer.actions[:200, 0].tolist()} == {(0, 1), (2, 1)}
    with pytest.raises(ValueError, match="no choice of actuator 1"):
        model.predict(np.zeros(2), action_masks=[1, 1, 1, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("n_envs", [1, 2])
def test_tuple_observations_need_no_wrapper(n_envs, tmp_path):
    def make():
        return Quiz(spaces.Tuple([spaces.Discrete(2), spaces.Box(-1, 1, (1,))]), lambda obs: obs[0] == (obs[1][0] > 0))

    model = small_model(make_vec_env(make, n_envs), learning_starts=500, learning_rate=0.01).learn(1600)
    model.save(tmp_path / "model")
    loaded = SGMMQ.load(tmp_path / "model", make())
    assert accuracy(loaded, make()) >= 0.9
    assert model.predict(model.env.reset())[0].shape == (n_envs,)
    assert loaded.learn(20).replay_buffer.size() == 20
