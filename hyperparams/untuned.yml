# An algorithm with its own defaults on every task, as someone would start.
default:
  n_timesteps: 100000
  policy: MlpPolicy
