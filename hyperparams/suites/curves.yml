# The paper's first figure. The tasks are set as in headline.yml, so the two suites share their runs.
title: Learning curves
defaults:
  steps: 100000
  seeds: {first: 1000, count: 10}
  final_episodes: 100
tasks:
  Acrobot-v1:
    solved: -100
    eval_every: {0: 1000, 10000: 2000, 30000: 5000, 100000: 10000}
  LunarLander-v3:
    solved: 200
    eval_every: {0: 5000, 100000: 10000, 300000: 20000}
entries:
  - {label: SGMMQ, algo: sgmmq}
  - label: SGMMQ dense K=50
    algo: sgmmq
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 50}}
  - label: SGMMQ dense K=500
    algo: sgmmq
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 500}}
  - {label: SGMMQ as in the paper, algo: sgmmq, config: sgmmq_paper.yml}
  - {label: DQN, algo: dqn, seeds: {first: 1000, count: 5}}
  - {label: PPO, algo: ppo, seeds: {first: 1000, count: 5}}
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
