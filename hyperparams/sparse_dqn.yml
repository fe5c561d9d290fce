# The paper's DQN: its network and rate, and otherwise the settings of Graesser et al. (2022).
# Choose a variant with, for example: --hyperparams sparsity:0.99 sparse_method:"'rigl'"
default:
  n_timesteps: 100000
  policy: MlpPolicy
  sparsity: 0.9
  sparse_method: static
  learning_rate: 0.001
  batch_size: 128
  buffer_size: 100000
  learning_starts: 1000
  gamma: 0.99
  train_freq: 1
  target_update_interval: 100
  exploration_fraction: 0.1
  exploration_final_eps: 0.01
  policy_kwargs: "dict(net_arch=[512, 512], optimizer_kwargs=dict(weight_decay=1e-6, fused=True))"
