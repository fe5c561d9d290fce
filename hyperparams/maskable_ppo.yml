# sb3-contrib's MaskablePPO with its own defaults.
default:
  n_timesteps: 100000
  policy: MlpPolicy
