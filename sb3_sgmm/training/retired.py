"""Names that a release offered and training no longer uses. Their old import paths still serve them."""

WIDENING_RAMP = (30_000, 60_000)
GAIN_WIDENING = 0.6
LATE_WIDENING = 0.6


def huber_widening(step: int) -> tuple[float, float]:
    """The shares of a positive and of a negative reward that widen Huber's threshold, on a ramp over the model's life."""
    start, end = WIDENING_RAMP
    late = LATE_WIDENING * min(max((step - start) / (end - start), 0.0), 1.0)
    return GAIN_WIDENING + late, late
