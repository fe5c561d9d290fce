# The regulariser alone, at the paper's values of rho. The tasks are set as in size.yml, so the two share their runs.
title: Hadamard sparsity against dense models
defaults:
  seeds: {first: 1000, count: 10}
  final_episodes: 100
tasks:
  Acrobot-v1: {steps: 50000, solved: -100}
  LunarLander-v3: {steps: 100000, solved: 200}
entries:
  - label: rho=0
    algo: sgmmq
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 500}}
  - label: rho=0.005
    algo: sgmmq
    hyperparams: {sparsity_coef: 0.005, merge_redundant: false, policy_kwargs: {n_components: 500}}
  - label: rho=0.01
    algo: sgmmq
    hyperparams: {sparsity_coef: 0.01, merge_redundant: false, policy_kwargs: {n_components: 500}}
  - label: rho=0.05
    algo: sgmmq
    hyperparams: {sparsity_coef: 0.05, merge_redundant: false, policy_kwargs: {n_components: 500}}
  # Dense from the start, at about the sizes that those end with.
  - {label: Dense K=2, algo: sgmmq, hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 2}}}
  - {label: Dense K=8, algo: sgmmq, hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 8}}}
  - {label: Dense K=18, algo: sgmmq, hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 18}}}
  - {label: Dense K=50, algo: sgmmq, hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 50}}}
