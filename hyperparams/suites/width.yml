# Acrobot's six numbers, padded with noise. DQN has the zoo's settings for Acrobot.
title: How wide an observation may be
defaults:
  steps: 20000
  seeds: {first: 1000, count: 3}
  final_episodes: 30
tasks:
  6 numbers: {env: Acrobot-v1}
  16 numbers:
    env: Acrobot-v1
    wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 16}]
  32 numbers:
    env: Acrobot-v1
    wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 32}]
  64 numbers:
    env: Acrobot-v1
    wrappers: [sb3_sgmm.envs.NoiseColumns: {size: 64}]
entries:
  - {label: SGMMQ, algo: sgmmq}
  - {label: DQN, algo: dqn}
