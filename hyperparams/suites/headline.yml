# The baselines have the zoo's settings and steps. SGMMQ has the steps that the zoo gives DQN.
# Evaluations are close together early on, where a coarse grid would blur the time to the threshold.
title: Four classic tasks
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  CartPole-v1:
    steps: 50000
    eval_every: {0: 1000, 10000: 2000, 30000: 5000}
  Acrobot-v1:
    steps: 100000
    eval_every: {0: 1000, 10000: 2000, 30000: 5000, 100000: 10000}
  MountainCar-v0:
    steps: 120000
    eval_every: {0: 2500, 50000: 5000, 120000: 10000, 300000: 20000}
  LunarLander-v3:
    steps: 100000
    eval_every: {0: 5000, 100000: 10000, 300000: 20000}
entries:
  - {label: SGMMQ, algo: sgmmq}
  - {label: DQN, algo: dqn}
  - {label: PPO, algo: ppo, steps: config}
  - {label: DQN with our recipe, algo: recipe_dqn, seeds: {first: 1000, count: 3}}
  - label: QR-DQN
    algo: qrdqn
    tasks: [Acrobot-v1, LunarLander-v3]
    per_task:
      # The same loss and gradient, in minutes instead of hours.
      LunarLander-v3: {hyperparams: {callback: sb3_sgmm.baselines.FusedQuantileLoss}}
