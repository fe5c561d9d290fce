"""``sb3-sgmm explain MODEL --env ID -o report.html``."""

import argparse
import os
from pathlib import Path

import numpy as np

from sb3_sgmm.cli.env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli.model_argument import add_model_arguments, add_name_arguments, load_saved_model
from sb3_sgmm.common.extras import require
from sb3_sgmm.explain.episode import record_episode
from sb3_sgmm.explain.report import report_format, write_report
from sb3_sgmm.explain.view import resolve_axes


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sb3-sgmm explain", description="Play an episode and show why the agent acts.")
    add_model_arguments(parser, env_help="the environment to play in")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default="report.html",
        help="a page (.html) or a picture (.png, .svg, .pdf); default: %(default)s",
    )
    parser.add_argument("--axes", nargs="+", metavar="AXIS", help="one or two axes to draw on, by name or index")
    parser.add_argument("--step", type=int, help="the step to feature (default: a clear decision in the first half)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the recorded episode (default: %(default)s)")
    parser.add_argument("--episodes", type=int, default=5, help="episodes that supply visited states (default: %(default)s)")
    parser.add_argument("--max-steps", type=int, default=1000, help="longest episode to play (default: %(default)s)")
    parser.add_argument("--no-frames", action="store_true", help="do not render the environment")
    add_name_arguments(parser)
    add_env_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    # Whatever can be refused is refused before the episodes are played.
    report_format(args.output)
    if args.episodes < 1:
        raise ValueError(f"--episodes must be at least 1, not {args.episodes}.")
    require("matplotlib", "plot")
    saved = load_saved_model(args)
    mixture = saved.mixture.with_names(args.axis_names, args.action_names)
    resolve_axes(mixture, args.axes)

    # pygame starts its display and sound even to draw off screen, and complains where there are none.
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    with opened_env(saved, args, render=not args.no_frames) as env:
        episode, *others = (
            record_episode(mixture, env, args.seed + index, args.max_steps, render=index == 0)
            for index in range(args.episodes)
        )
    states = np.vstack([other.states for other in others]) if others else None
    title = f"{saved.env_id}: why the agent acts"
    write_report(mixture, episode, args.output, axes=args.axes, states=states, step=args.step, title=title)
    ending = "" if episode.finished else " (stopped by --max-steps)"
    print(f"Wrote {args.output}: an episode of {len(episode.states)} steps{ending} with return {episode.rewards.sum():.4g}")
