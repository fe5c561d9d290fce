# One set of defaults on four tasks, and the same with max_components and twice the steps.
title: Defaults and size limits
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  CartPole-v1: {steps: 20000}
  Acrobot-v1: {steps: 20000}
  MountainCar-v0: {steps: 50000}
  LunarLander-v3: {steps: 100000}
entries:
  - label: Defaults
    algo: sgmmq
    per_task:
      LunarLander-v3: {seeds: {first: 1000, count: 20}}
  - label: With a size limit
    algo: sgmmq
    per_task:
      CartPole-v1: {steps: 40000, hyperparams: {max_components: 3}}
      Acrobot-v1: {steps: 40000, seeds: {first: 1000, count: 10}, hyperparams: {max_components: 4}}
      MountainCar-v0: {steps: 100000, hyperparams: {max_components: 12}}
      LunarLander-v3: {steps: 200000, hyperparams: {max_components: 18}}
