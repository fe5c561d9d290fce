# The paper's own algorithm, at its values of rho. It is evaluated at the paper's intervals.
title: The paper's algorithm at each rho
defaults:
  steps: config
  seeds: {first: 1000, count: 3}
  final_episodes: 100
tasks:
  Acrobot-v1: {eval_every: 10000}
  LunarLander-v3: {eval_every: 20000}
entries:
  - <<: &paper {algo: sgmmq, config: sgmmq_paper.yml}
    label: SGMMQ rho=0
    seeds: {first: 1000, count: 5}
  - {<<: *paper, label: SGMMQ rho=0.005, hyperparams: {sparsity_coef: 0.005}}
  - {<<: *paper, label: SGMMQ rho=0.01, hyperparams: {sparsity_coef: 0.01}}
  - {<<: *paper, label: SGMMQ rho=0.05, hyperparams: {sparsity_coef: 0.05}}
