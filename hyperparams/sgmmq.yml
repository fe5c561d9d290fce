# SGMMQ's defaults serve every task, so only the number of steps differs.

CartPole-v1:
  policy: MlpPolicy
  n_timesteps: 20000

Acrobot-v1:
  policy: MlpPolicy
  n_timesteps: 20000

MountainCar-v0:
  policy: MlpPolicy
  n_timesteps: 50000

LunarLander-v3:
  policy: MlpPolicy
  n_timesteps: 100000

default:
  policy: MlpPolicy
  n_timesteps: 100000
