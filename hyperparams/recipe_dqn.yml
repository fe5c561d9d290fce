# The network of the zoo's tuned DQN, with some parts of SGMMQ's training. Nothing is chosen per task.
# The rate and tau are the best of suites/recipe_tuning.yml.
default:
  n_timesteps: 100000
  policy: MlpPolicy
  advantage_coef: 0.9
  double_q: true
  huber_delta: 5.0
  scale_observations: true
  learning_rate: lin_0.001
  tau: 0.03
  target_update_interval: 1
  train_freq: 1
  batch_size: 64
  buffer_size: 50000
  learning_starts: 1000
  gamma: 0.99
  exploration_fraction: 0.05
  exploration_final_eps: 0.02
  policy_kwargs: "dict(net_arch=[256, 256], optimizer_kwargs=dict(fused=True))"
