# The paper's PPO: its networks and rate, and otherwise the defaults of Stable-Baselines3.
# Choose a variant with, for example: --hyperparams sparsity:0.99 sparse_method:"'set'"
default:
  n_timesteps: 100000
  policy: MlpPolicy
  sparsity: 0.9
  sparse_method: static
  learning_rate: 0.0003
  normalize: true
  policy_kwargs: "dict(net_arch=dict(pi=[64, 64], vf=[512, 512]))"
