# The paper's third figure, with our additions, since the paper's algorithm alone keeps every Gaussian there.
# These are the first seed of three entries of size.yml.
title: The lander's Gaussians
defaults:
  seeds: [1000]
  final_episodes: 100
tasks:
  LunarLander-v3:
    steps: 100000
    plane: {columns: [0, 1], names: [x, y], domain: [[-1, 1], [0, 1.5]]}
entries:
  - label: Dense
    algo: sgmmq
    gaussians: true
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 500}}
  - label: Sparse, rho=0.005
    algo: sgmmq
    gaussians: true
    hyperparams: {sparsity_coef: 0.005, merge_redundant: false, policy_kwargs: {n_components: 500}}
  - label: Sparse, rho=0.01
    algo: sgmmq
    gaussians: true
    hyperparams: {sparsity_coef: 0.01, merge_redundant: false, policy_kwargs: {n_components: 500}}
