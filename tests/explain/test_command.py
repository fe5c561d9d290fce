"""``sb3-sgmm explain`` on wrapped environments, and on none."""

import sys

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sb3_sgmm._loading import load_json
from sb3_sgmm.cli import _explain as explain
from sb3_sgmm.cli import _export as export
from tests.explain.policies import mixture_on
from tests.mixtures import train

PLANT = """
import gymnasium as gym
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

class Twice(gym.Wrapper):
    def __init__(self, env, reward):
        super().__init__(gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2)))
        self.reward = reward

    def step(self, action):
        observation, _, *rest = self.env.step(action)
        return observation, self.reward, *rest

    def render(self):
        raise RuntimeError("no screen")

def make(reward=5, render_mode=None):
    return Twice(gym.make("CartPole-v1", render_mode=render_mode), reward)

def make_stack():
    return VecFrameStack(make_vec_env("CartPole-v1"), 2)
"""
CLIP = "--env-wrapper gymnasium.wrappers.ClipReward max_reward:4"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A student of two stacked CartPole frames, beside the user's module."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my_plant.py").write_text(PLANT)
    mixture_on(spaces.Box(-1, 1, (8,)), spaces.Discrete(2), preferences=True).export("student.json")
    yield
    sys.modules.pop("my_plant", None)


def played(monkeypatch, options, model="student.json"):
    """The episode that the command would report."""
    episodes = []
    monkeypatch.setattr(explain, "write_report", lambda mixture, episode, *_, **__: episodes.append(episode))
    explain.main([model, "--episodes", "1", "--max-steps", "3", *options.split()])
    return episodes[0]


@pytest.mark.parametrize(
    ("options", "reward"),
    [
        ("--env my_plant.py:make", 5),
        ("--env my_plant:make --env-kwargs reward:7", 7),
        ("--env my_plant:make_stack", 1),
        ("--env CartPole-v1 --env-wrapper my_plant.Twice reward:2", 2),
        ("--env my_plant:CartPole-v1 --frame-stack 2", 1),
        ("--env CartPole-v1 --env-wrapper stable_baselines3.common.vec_env.VecFrameStack n_stack:2", 1),
        (
            "--env CartPole-v1 --env-wrapper my_plant.py:Twice reward:9 " + CLIP,
            4,
        ),
    ],
)
@pytest.mark.slow
def test_a_wrapped_environment_is_rebuilt(monkeypatch, options, reward):
    episode = played(monkeypatch, f"{options} --no-frames")
    assert episode.rewards.tolist() == [reward] * 3
    assert (episode.states[1:, :4] == episode.states[:-1, 4:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--env CartPole-v1", "--env-wrapper, --frame-stack"),
        ("--env CartPole-v1 --env-wrapper my_plant.Thrice", "names no class"),
        ("--env CartPole-v1 --env-wrapper my_plant.Twice", "Cannot apply.*reward"),
        ("--env CartPole-v1 --env-wrapper my_plant.Twice 2", "KEY:VALUE"),
        ("--env CartPole-v1 --frame-stack 0", "at least 1"),
        ("--env my_plant.py:maek", "names no class or function"),
        ("--env builtins:dict", "gave a dict"),
        ("--env missing.py:make", "no file missing.py"),
        ("--frame-stack 2", "is for playing"),
    ],
)
def test_a_wrong_recipe_is_named(monkeypatch, options, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        played(monkeypatch, f"{options} --no-frames")


@pytest.mark.parametrize("stacks_last", [True, False])
@pytest.mark.slow
def test_frames_stacked_before_or_after_normalising_are_played_as_in_training(monkeypatch, stacks_last):
    inner = make_vec_env("Pendulum-v1")
    env = VecFrameStack(VecNormalize(inner), 3) if stacks_last else VecNormalize(VecFrameStack(inner, 3))
    model = train(env, 300)
    model.save("model.zip")
    model.get_vec_normalize_env().save("statistics.pkl")
    episode = played(monkeypatch, "--env Pendulum-v1 --frame-stack 3 --vec-normalize statistics.pkl --no-frames", "model.zip")
    normalizer = model.get_vec_normalize_env()
    normalizer.training = False
    env.seed(0)
    mean, variance = (np.resize(each, 9) for each in (normalizer.obs_rms.mean, normalizer.obs_rms.var))
    observation = env.reset()
    for state, action in zip(episode.states, episode.actions, strict=True):
        np.testing.assert_allclose((state - mean) / np.sqrt(variance), observation[0], atol=1e-4)
        observation = env.step(action[None])[0]


@pytest.mark.slow
def test_an_environment_that_cannot_render_is_explained_without_frames(monkeypatch, capsys):
    assert played(monkeypatch, "--env my_plant:make").frames == ()
    assert "cannot render here: no screen" in capsys.readouterr().err


@pytest.mark.slow
def test_a_student_is_described_drawn_and_exported_with_no_environment(tmp_path, capsys):
    explain.main(["student.json", "-o", "student.svg"])
    assert capsys.readouterr().out.startswith(load_json("student.json").describe())
    assert "The whole policy" in (tmp_path / "student.svg").read_text(encoding="utf-8")
    export.main(["student.json", "student.h"])
    assert "student_preferences" in (tmp_path / "student.h").read_text(encoding="utf-8")
