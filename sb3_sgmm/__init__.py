"""Sparse Gaussian mixture Q-functions for Stable-Baselines3."""
