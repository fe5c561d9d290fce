"""Importing this registers Stable-Baselines3's task for hindsight replay as ``BitFlipping-v0``."""

import gymnasium as gym

# The class renders for a human unless it is told not to, and declares no such mode to Gymnasium.
gym.register("BitFlipping-v0", "stable_baselines3.common.envs:BitFlippingEnv", kwargs={"render_mode": None})
