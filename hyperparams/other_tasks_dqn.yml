# DQN on tasks that the zoo has no settings for.

# The zoo's settings for Acrobot-v1 and LunarLander-v3, which are the same.
default:
  n_timesteps: 100000
  policy: MlpPolicy
  learning_rate: 0.00063
  batch_size: 128
  buffer_size: 50000
  learning_starts: 0
  gamma: 0.99
  target_update_interval: 250
  train_freq: 4
  gradient_steps: -1
  exploration_fraction: 0.12
  exploration_final_eps: 0.1
  policy_kwargs: "dict(net_arch=[256, 256])"

# The settings of highway-env's own example for SB3's DQN.
highway-fast-v0:
  n_timesteps: 20000
  policy: MlpPolicy
  learning_rate: 0.0005
  batch_size: 32
  buffer_size: 15000
  learning_starts: 200
  gamma: 0.8
  target_update_interval: 50
  train_freq: 1
  gradient_steps: 1
  policy_kwargs: "dict(net_arch=[256, 256])"
