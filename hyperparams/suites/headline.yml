# Each task's steps are those that the zoo gives its DQN and QR-DQN, so only PPO needs a second row for its own budget.
# Evaluations are close together early on, where a coarse grid would blur the time to the threshold.
title: Four classic tasks
defaults:
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  CartPole-v1:
    steps: 50000
    solved: 475
    eval_every: {0: 1000, 10000: 2000, 30000: 5000}
  Acrobot-v1:
    steps: 100000
    solved: -100
    eval_every: {0: 1000, 10000: 2000, 30000: 5000, 100000: 10000}
  MountainCar-v0:
    steps: 120000
    solved: -110
    eval_every: {0: 2500, 50000: 5000, 120000: 10000, 300000: 20000}
  LunarLander-v3:
    steps: 100000
    solved: 200
    eval_every: {0: 5000, 100000: 10000, 300000: 20000}
entries:
  - {label: SGMMQ, algo: sgmmq, seeds: {first: 1000, count: 10}}
  - {label: DQN, algo: dqn, speedup_target: 20}
  - {label: PPO, algo: ppo}
  - {label: PPO at the zoo's budget, algo: ppo, steps: config, speedup_target: 5}
  - label: QR-DQN
    algo: qrdqn
    tasks: [Acrobot-v1, LunarLander-v3]
    per_task:
      # The same loss and gradient, in minutes instead of hours.
      LunarLander-v3: {hyperparams: {callback: sb3_sgmm.baselines.quantile_loss.FusedQuantileLoss}}
  - {label: DQN with our recipe, algo: recipe_dqn, seeds: {first: 1000, count: 3}}
