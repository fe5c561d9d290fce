# The paper's second figure. Entries of one series are joined by a line.
title: Return against size
defaults:
  seeds: {first: 1000, count: 3}
  final_episodes: 100
tasks:
  Acrobot-v1: {steps: 50000}
  LunarLander-v3: {steps: 100000}
entries:
  - <<: &dense {series: SGMMQ dense, algo: sgmmq}
    label: SGMMQ dense 8
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 8}}
  - <<: *dense
    label: SGMMQ dense 18
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 18}}
  - <<: *dense
    label: SGMMQ dense 50
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 50}}
  - <<: *dense
    label: SGMMQ dense 500
    hyperparams: {sparsity_coef: 0, policy_kwargs: {n_components: 500}}

  - <<: &by_rho {series: SGMMQ thinned by rho, algo: sgmmq}
    label: SGMMQ rho=0.005
    hyperparams: {sparsity_coef: 0.005, merge_redundant: false, policy_kwargs: {n_components: 500}}
  - <<: *by_rho
    label: SGMMQ rho=0.01
    hyperparams: {sparsity_coef: 0.01, merge_redundant: false, policy_kwargs: {n_components: 500}}

  - <<: &limited {series: SGMMQ with a size limit, algo: sgmmq}
    label: SGMMQ limit 4
    hyperparams: {max_components: 4}
  - <<: *limited
    label: SGMMQ limit 8
    hyperparams: {max_components: 8}
  - <<: *limited
    label: SGMMQ limit 18
    hyperparams: {max_components: 18}

  - <<: &dqn {series: DQN dense, algo: sparse_dqn}
    label: DQN 8x8
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: [8, 8]}}
  - <<: *dqn
    label: DQN 16x16
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: [16, 16]}}
  - <<: *dqn
    label: DQN 32x32
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: [32, 32]}}
  - <<: *dqn
    label: DQN 64x64
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: [64, 64]}}
  - <<: *dqn
    label: DQN 128x128
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: [128, 128]}}
  - <<: *dqn
    label: DQN 512x512
    hyperparams: {sparsity: 0}
    # Evaluated as in curves.yml, which then shares these runs.
    per_task: &as_in_curves
      Acrobot-v1: {eval_every: {0: 1000, 10000: 2000, 30000: 5000, 100000: 10000}}
      LunarLander-v3: {eval_every: {0: 5000, 100000: 10000, 300000: 20000}}
  - {label: DQN static 90%, series: DQN static, algo: sparse_dqn, hyperparams: {sparse_method: static, sparsity: 0.9}}
  - {label: DQN static 99%, series: DQN static, algo: sparse_dqn, hyperparams: {sparse_method: static, sparsity: 0.99}}
  - {label: DQN pruned 90%, series: DQN pruned, algo: sparse_dqn, hyperparams: {sparse_method: prune, sparsity: 0.9}}
  - {label: DQN pruned 99%, series: DQN pruned, algo: sparse_dqn, hyperparams: {sparse_method: prune, sparsity: 0.99}}
  - {label: DQN SET 99%, series: DQN SET, algo: sparse_dqn, seeds: [1000], hyperparams: {sparse_method: set, sparsity: 0.99}}

  # The width is the critic's. The actor has the same, up to the paper's 64.
  - <<: &ppo {series: PPO dense, algo: sparse_ppo}
    label: PPO 8x8
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: {pi: [8, 8], vf: [8, 8]}}}
  - <<: *ppo
    label: PPO 16x16
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: {pi: [16, 16], vf: [16, 16]}}}
  - <<: *ppo
    label: PPO 32x32
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: {pi: [32, 32], vf: [32, 32]}}}
  - <<: *ppo
    label: PPO 64x64
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: {pi: [64, 64], vf: [64, 64]}}}
  - <<: *ppo
    label: PPO 128x128
    hyperparams: {sparsity: 0, policy_kwargs: {net_arch: {pi: [64, 64], vf: [128, 128]}}}
  - <<: *ppo
    label: PPO 512x512
    hyperparams: {sparsity: 0}
    per_task: *as_in_curves
  - {label: PPO static 90%, series: PPO static, algo: sparse_ppo, hyperparams: {sparse_method: static, sparsity: 0.9}}
  - {label: PPO static 99%, series: PPO static, algo: sparse_ppo, hyperparams: {sparse_method: static, sparsity: 0.99}}
  - {label: PPO pruned 90%, series: PPO pruned, algo: sparse_ppo, hyperparams: {sparse_method: prune, sparsity: 0.9}}
  - {label: PPO pruned 99%, series: PPO pruned, algo: sparse_ppo, hyperparams: {sparse_method: prune, sparsity: 0.99}}
  - {label: PPO SET 99%, series: PPO SET, algo: sparse_ppo, seeds: [1000], hyperparams: {sparse_method: set, sparsity: 0.99}}
