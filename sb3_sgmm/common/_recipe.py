"""Every tuned constant that no signature shows, with its reason. All of them enter the key of a benchmark result."""

from dataclasses import dataclass


@dataclass(slots=True)
class Recipe:
    """Mere bounds on the arithmetic, the time or the memory are not tuned, and stand beside the code that they guard."""

    # Size
    #: Gaussians at the start, for each two actuators. Fewer leave the lander short, and more only cost time.
    n_components: int = 64
    #: The fewest with continuous actions. With fewer, a task with a narrow goal more often stalls.
    continuous_components: int = 96
    #: The newest transitions that batches come from, for each parameter. A larger model needs more, but old ones do harm:
    #: while batches hold the crashes of the first episodes, a lander that has learned to hover never tries the ground again.
    transitions_per_parameter: int = 7
    #: The fewest axes that a wide observation is projected to. An update's cost grows with their square.
    n_axes: int = 12
    #: Two axes for each choice, which may turn on a measurement and its goal. Three if that keeps every column: to drop
    #: only a few saves little time, and can lose one that a choice needs.
    axes_per_choice: tuple[int, int] = (2, 3)

    # Units
    #: The size of a typical return in the mixture's units, so that one learning rate and one rho suit every task.
    typical_value: float = 100.0
    #: A column's scale is at least this share of its range, which tames rare flags such as a leg's contact.
    range_share: float = 0.3
    #: A scale is fitted again once it is off by this factor. Each refit disturbs Adam's moments.
    drift: float = 1.5
    #: This share of the warm-up's steps, the best, shows the costs of the working range.
    working_share: float = 0.05
    #: Values are compressed from so many such costs on.
    linear_costs: float = 30.0
    #: A typical compressed return, in the mixture's units, and the share of Huber's threshold that it gets. The typical
    #: step of such a task lies far outside the working range, whose errors are the ones that matter.
    compressed_value: float = 50.0
    compressed_huber_share: float = 0.3
    #: Observations take their scale from the steps that cost at most so many.
    working_costs: float = 10.0
    #: While epsilon falls, the model starts afresh if that cost turns out so many times smaller.
    narrowing: float = 8.0
    #: A reward is clipped at this many times the furthest from the usual that so many rewards have gone.
    outlier_factor: float = 10.0
    recurrences: int = 3

    # The start
    #: A new Gaussian's spread, for each root of an axis: wide enough to overlap its neighbours.
    initial_width: float = 0.55
    #: Every factor of a weight but the first starts here. Their product sets how fast a young weight can grow.
    initial_factor: float = 2.0
    #: Fewer states than this are too few to place Gaussians on for good.
    settling: int = 500
    #: A square projection stays as it is for so many updates, while the weights fit the level of Q.
    projection_delay: int = 500

    # Learning
    #: The default rate falls from here to zero, so that the final model is still.
    peak_learning_rate: float = 4.5e-3
    #: It stays at the peak for this share of a model's first ``learn``. Where rewards are rare, most is learned late.
    steady_share: float = 0.7
    #: The most steps of a return when ``n_steps`` is None.
    longest_return: int = 2
    #: Steps in which a model learns a small task. Batches come from at least as many, and until then a short call neither
    #: lowers the rate nor hastens rho.
    youth: int = 20_000
    #: A features extractor's share of the rate. The Gaussians cannot follow features that move faster.
    extractor_rate_scale: float = 0.3
    #: To Huber's loss a rare large reward is an outlier, so these shares of a positive and of a negative reward widen its
    #: threshold. A penalty counts less: an unskilled agent would keep away from it, and from the prizes near it.
    huber_widening: tuple[float, float] = (1.0, 0.3)
    #: The least spread that a wide projection may leave the states, which start at 1. It would draw them to one point.
    min_spread: float = 0.5
    #: After a log, its penalty fades over so many steps. Meanwhile Q learns what the actions that it lacks are worth.
    penalty_fading: int = 10_000

    # Exploration
    #: Epsilon falls over at least this many steps, so that a small task is soon played well.
    exploration_steps: int = 5_000
    #: It takes this many for each pair of an action and a column of the observation, where there is more to try.
    exploration_per_pair: int = 15
    #: But no more than this share of a call of ``learn``, which leaves time to use what was found.
    max_exploration_share: float = 0.4
    #: While Q is optimistic, this share of epsilon's fall is put off. Or the first action that works near a distant goal
    #: would be the only one ever tried there.
    optimistic_exploration: float = 0.35
    #: The spread of the noise on a continuous action that runs from -1 to 1, with one actuator and with four. A parabola
    #: needs data beside its peak, and the others' noise hides what one actuator does, so the spread grows with the root of
    #: their number. Beyond four it falls likewise, since more noise in all keeps a robot from finding a gait.
    action_noise: tuple[float, float] = (0.2, 0.35)

    # Judging rewards
    #: Prizes on a larger share of the steps than this need no seeking.
    rare: float = 1 / 50
    #: A smaller share of good outcomes than this may be luck, so the agent is not yet taken to have skill.
    luck: float = 1 / 450
    #: From this share of good outcomes on, Q is far enough from flat for a square projection to learn at its full rate.
    plenty: float = 1 / 20

    # The course of a call of learn, as shares of it
    #: A size limit sheds Gaussians and optimism fades here, early enough for what is left to be trained without them.
    early_ramp: tuple[float, float] = (0.15, 0.5)
    #: Rho comes in here, since a weight that has died never returns. Gaussians stop being moved at its end.
    sparsity_ramp: tuple[float, float] = (0.55, 0.8)
    #: Merging ends here, while there is time for the rest to settle.
    merging_end: float = 0.9
    #: The call goes back to its best checkpoint if it ends below that by this share of its return, or of its gain over
    #: random play. The final model has had the lowest learning rate, so it is the better bet where the two are close.
    tolerated_fall: float = 0.1
    #: The best of many stretches is partly luck, so it has to lead by so many standard errors. By fewer under a size limit,
    #: where further training tends to make the policy worse.
    fall_doubt: tuple[float, float] = (3.2, 1.5)

    # Upkeep
    #: Steps between two looks at the units, and for Gaussians to move or merge. A look costs about a hundred steps.
    review_interval: int = 1_000
    #: Transitions that a look is based on: many for each Gaussian, so that a refit of the weights holds elsewhere.
    survey_size: int = 2_048


RECIPE = Recipe()
