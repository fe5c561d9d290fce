"""Draw a batch straight from the arrays of SB3's ``ReplayBuffer``."""

from numpy import ndarray

from sb3_sgmm.updates.kernels.compiler import entry_point


@entry_point
def gather_batch(
    batch: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    buffer: tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray],
    uniforms: ndarray,
    rows: tuple[int, int, int, int],
    gamma: float,
    first_action: int,
) -> None:
    """
    Fill ``batch``: first the newest transition of each environment, then one drawn by each uniform number.

    The buffer's arrays have one row per transition. ``rows`` is: the row after the newest, how many rows are
    valid, how many are newest, and how far after an observation's row its successor lies.
    """
    observations, next_observations, actions, rewards, discounts = batch
    all_observations, all_next_observations, all_actions, all_rewards, dones, timeouts = buffer
    end, n_valid, n_newest, next_offset = rows
    capacity = len(all_rewards)
    # The rows wait in ``actions``. Short loops over them let the processor wait for many cache misses at once.
    drawn = actions
    for slot in range(len(drawn)):
        row = end - 1 - (slot if slot < n_newest else int(uniforms[slot] * n_valid))
        drawn[slot] = row + capacity if row < 0 else row
    for i in range(observations.shape[1]):
        for slot in range(len(drawn)):
            next_row = drawn[slot] + next_offset
            observations[slot, i] = all_observations[drawn[slot], i]
            next_observations[slot, i] = all_next_observations[next_row - capacity if next_row >= capacity else next_row, i]
    for slot in range(len(drawn)):
        row = drawn[slot]
        actions[slot] = all_actions[row] - first_action
        rewards[slot] = all_rewards[row]
        # An episode that only ran out of time is bootstrapped.
        discounts[slot] = gamma * (1.0 - dones[row] * (1.0 - timeouts[row]))
