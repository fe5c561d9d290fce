"""Set points and limits on the command line."""

import argparse
from collections.abc import Sequence
from typing import Any

from sb3_sgmm.evaluation._targets import Column, Limits, SetPoints


def add_target_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that :func:`targets_of` reads."""
    parser.add_argument(
        "--set-point",
        action="append",
        default=[],
        type=_set_point,
        metavar="MEASUREMENT[=SET_POINT]",
        help="two numbers of the observation, by name or index; a measurement alone is held at zero; repeat for more",
    )
    parser.add_argument(
        "--limit",
        action="append",
        default=[],
        type=_limit,
        metavar="MEASUREMENT=LOW:HIGH",
        help="the bounds of a measurement, such as level=0.2:1.8 or temperature=:63; repeat for more",
    )


def targets_of(args: argparse.Namespace) -> tuple[SetPoints, Limits]:
    """``set_points`` and ``limits``, as ``compare`` and ``regulate`` take them."""
    return _each_once(args.set_point, "--set-point"), _each_once(args.limit, "--limit")


def _each_once(pairs: Sequence[tuple[Column, Any]], flag: str) -> dict[Column, Any]:
    measurements = [measurement for measurement, _ in pairs]
    for measurement in measurements:
        if measurements.count(measurement) > 1:
            raise ValueError(f"{flag} has '{measurement}' twice. Keep one of them.")
    return dict(pairs)


def _column(text: str) -> Column:
    return int(text) if text.strip().removeprefix("-").isdecimal() else text.strip()


def _set_point(text: str) -> tuple[Column, Column | None]:
    measurement, sign, set_point = text.partition("=")
    return _column(measurement), _column(set_point) if sign else None


def _limit(text: str) -> tuple[Column, tuple[float | None, float | None]]:
    measurement, _, bounds = text.rpartition("=")
    try:
        low, high = (float(bound) if bound.strip() else None for bound in bounds.split(":") if measurement)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not MEASUREMENT=LOW:HIGH. An open side is empty: level=:1.8") from None
    return _column(measurement), (low, high)
