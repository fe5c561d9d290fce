"""Every tuned constant that is not an argument of SGMMQ, with its reason."""

from dataclasses import dataclass


@dataclass(slots=True)
class Recipe:
    """Limits on the arithmetic, the time or the memory are not tuned, and stand beside the code that they protect."""

    # Size
    #: The initial number of Gaussians for every two actuators. LunarLander needs this many, and more only cost time.
    n_components: int = 64
    #: The minimum with continuous actions. With fewer, tasks with a narrow goal stall more often.
    continuous_components: int = 96
    #: Batches come from the newest transitions: this many for each parameter. A larger model needs more data, but old data
    #: does harm. While its first crashes are still sampled, a lander that has learned to hover never tries to land again.
    transitions_per_parameter: int = 7
    #: A wide observation is projected to at least this many axes. The cost of an update grows with their square.
    #: A square projection with more axes learns more slowly, in inverse proportion.
    n_axes: int = 12
    #: Axes for each discrete choice, which may depend on a measurement and on its goal. The second number applies if it
    #: keeps every column, since dropping only a few saves little time and can lose one that matters.
    axes_per_choice: tuple[int, int] = (2, 3)

    # Units
    #: The size of a typical return in the mixture's units, so that one learning rate and one rho suit every task.
    typical_value: float = 100.0
    #: A column's scale is at least this share of its range, so that a rare flag, such as a leg's contact, stays small.
    range_share: float = 0.3
    #: A scale is fitted again once it is off by this factor. Each new fit disturbs Adam's moments.
    rescale_ratio: float = 1.5
    #: This share of the warm-up's steps, those with the highest rewards, shows what a step near the goal costs.
    near_goal_share: float = 0.05
    #: Q is linear up to this multiple of the cost of a step near the goal, and is compressed beyond.
    linear_cost_ratio: float = 30.0
    #: With compression, Huber's threshold is cut to this share. The typical step of such a task is far from the goal, but the
    #: small errors near the goal are the ones that matter.
    compressed_huber_share: float = 0.3
    #: Observations are scaled by the steps that cost at most this multiple of the cost of a step near the goal.
    working_cost_ratio: float = 10.0
    #: The model starts again if, while epsilon falls, the cost near the goal turns out smaller by this factor.
    restart_cost_ratio: float = 8.0
    #: A reward is an outlier if it is this many times further from the median than the ``outlier_rank``-th furthest.
    outlier_factor: float = 10.0
    outlier_rank: int = 3

    # Initialisation
    #: The initial width of a Gaussian is this times the root of the number of axes, so that it overlaps its neighbours.
    initial_width: float = 0.55
    #: The initial value of every factor of a weight but the first. Their product sets how fast a new weight can grow.
    initial_factor: float = 2.0
    #: Until the scaling rests on this many transitions, it is fitted and the Gaussians are placed anew as the data doubles.
    min_calibration_samples: int = 500
    #: A square projection is frozen for this many updates, while the weights fit the overall level of Q.
    projection_delay: int = 500

    # Learning
    #: The default learning rate falls from this value to zero, so that the final model has converged.
    peak_learning_rate: float = 4.5e-3
    #: It stays at the peak for this share of a model's first ``learn``. Where rewards are rare, most is learned late.
    steady_share: float = 0.7
    #: The longest n-step return when ``n_steps`` is None.
    max_return_steps: int = 2
    #: Schedules take a run to have at least this many steps, which is about what a small task needs. So short calls do not
    #: lower the learning rate or bring in rho too early. It is also the smallest window that batches come from.
    min_schedule_steps: int = 20_000
    #: A features extractor's share of the learning rate. The Gaussians cannot follow features that move faster.
    extractor_rate_scale: float = 0.3
    #: Huber's loss would treat a rare large reward as an outlier, so these shares of a positive and of a negative reward
    #: widen its threshold. Penalties count less, or a beginner would keep away from them and from the prizes near them.
    huber_widening: tuple[float, float] = (1.0, 0.3)
    #: The maximum over actions turns Q's errors into a bias, which adds up over the horizon, and more so the closer the fit.
    #: So if a batch's next states average over this many typical returns, their values are cut by up to this share.
    overestimation: tuple[float, float] = (2.0, 0.1)
    #: The smallest standard deviation, starting from 1, that a narrowing projection may leave the states.
    min_spread: float = 0.5
    #: After a fit to a log, the conservative penalty fades over this many steps, while Q learns about the untried actions.
    penalty_decay_steps: int = 10_000

    # Exploration
    #: Epsilon falls over this many steps. They are few, so that a small task is soon played well.
    exploration_steps: int = 5_000
    #: While Q is optimistic, epsilon stays above this share of its initial value. Otherwise the first action that works
    #: near a distant goal would be the only one ever tried there.
    optimistic_exploration: float = 0.35
    #: The standard deviation of the noise on actions in [-1, 1], with one actuator and with four. The noise of the others
    #: hides what one actuator does, so it grows with the root of their number. Beyond four it falls in the same way, since
    #: more noise in total keeps a robot from finding a gait.
    action_noise: tuple[float, float] = (0.2, 0.35)

    # Sparse rewards
    #: Rewards are sparse if fewer than this share of the steps have one.
    sparse_reward_rate: float = 1 / 50
    #: From this share of successes on, Q is far enough from flat for a square projection to learn at its full rate.
    projection_success_rate: float = 1 / 20

    # The course of a call of learn, in shares of it
    #: A size limit removes Gaussians and optimism fades in this range, which leaves time to train without them.
    early_ramp: tuple[float, float] = (0.15, 0.5)
    #: Rho rises in this range. It is late because a Gaussian that is removed never returns. Reseeding stops at its end.
    sparsity_ramp: tuple[float, float] = (0.55, 0.8)
    #: ``keep_best`` rolls back if the return has dropped by this share of the best return, or of its gain over random play.
    #: Where the two are closer the final model is the better bet, since it has had the lowest learning rate.
    rollback_min_drop: float = 0.1
    #: The drop must also be this many standard errors, since the best of many checkpoints is partly luck. The second number
    #: applies under a size limit, where further training often makes the policy worse.
    rollback_z_score: tuple[float, float] = (3.2, 1.5)

    # Maintenance
    #: Steps between two calibrations, and between two rounds of merging and reseeding. One costs about a hundred steps.
    maintenance_interval: int = 1_000
    #: The transitions that each is based on: many for each Gaussian, so that a refit of the weights generalises.
    maintenance_batch_size: int = 2_048


RECIPE = Recipe()
