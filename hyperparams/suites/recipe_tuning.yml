# Chooses the rate and tau of recipe_dqn.yml, on a seed that no other suite reports.
title: Tuning DQN with our recipe
defaults:
  seeds: [0]
  final_episodes: 30
tasks:
  CartPole-v1: {steps: 30000, eval_every: 5000}
  MountainCar-v0: {steps: 50000, eval_every: 10000}
  LunarLander-v3: {steps: 50000, eval_every: 10000}
entries:
  - {label: rate 0.001 tau 0.005, algo: recipe_dqn, hyperparams: {learning_rate: lin_0.001, tau: 0.005}}
  - {label: rate 0.001 tau 0.03, algo: recipe_dqn, hyperparams: {learning_rate: lin_0.001, tau: 0.03}}
  - {label: rate 0.0003 tau 0.005, algo: recipe_dqn, hyperparams: {learning_rate: lin_0.0003, tau: 0.005}}
  - {label: rate 0.0003 tau 0.03, algo: recipe_dqn, hyperparams: {learning_rate: lin_0.0003, tau: 0.03}}
