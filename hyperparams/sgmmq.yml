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

Pendulum-v1:
  policy: MlpPolicy
  n_timesteps: 10000

MountainCarContinuous-v0:
  policy: MlpPolicy
  n_timesteps: 30000

Reacher-v5:
  policy: MlpPolicy
  n_timesteps: 40000

InvertedDoublePendulum-v5:
  policy: MlpPolicy
  n_timesteps: 40000

LunarLanderContinuous-v3:
  policy: MlpPolicy
  n_timesteps: 100000

BipedalWalker-v3:
  policy: MlpPolicy
  n_timesteps: 150000

Hopper-v5:
  policy: MlpPolicy
  n_timesteps: 100000

HalfCheetah-v5:
  policy: MlpPolicy
  n_timesteps: 100000

default:
  policy: MlpPolicy
  n_timesteps: 100000
