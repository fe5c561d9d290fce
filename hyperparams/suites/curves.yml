# The paper's first figure. Every run is shared with headline.yml, hadamard.yml or size.yml.
title: Learning curves
defaults:
  steps: 100000
  seeds: {first: 1000, count: 5}
  final_episodes: 100
tasks:
  Acrobot-v1:
    eval_every: {0: 1000, 10000: 2000, 30000: 5000, 100000: 10000}
  LunarLander-v3:
    eval_every: {0: 5000, 100000: 10000, 300000: 20000}
entries:
  - {label: SGMMQ, algo: sgmmq}
  - label: SGMMQ as in the paper
    algo: sgmmq
    config: sgmmq_paper.yml
    steps: config
    per_task:
      Acrobot-v1: {eval_every: 10000}
      LunarLander-v3: {eval_every: 20000}
  # The paper's own networks. These are the widest dense runs of size.yml, which gives Acrobot fewer steps.
  - label: DQN as in the paper
    algo: sparse_dqn
    hyperparams: {sparsity: 0}
    seeds: {first: 1000, count: 3}
    per_task: {Acrobot-v1: {steps: 50000}}
  - label: PPO as in the paper
    algo: sparse_ppo
    hyperparams: {sparsity: 0}
    seeds: {first: 1000, count: 3}
    per_task: {Acrobot-v1: {steps: 50000}}
