"""``sb3-sgmm explain MODEL --env ID -o report.html``."""

import argparse
import os
import sys
import warnings
from ctypes.util import find_library
from pathlib import Path

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.cli._env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli._model_argument import SavedModel, add_model_arguments, add_name_arguments, load_saved_model
from sb3_sgmm.common._extras import require
from sb3_sgmm.explain._description import describe, readable_description
from sb3_sgmm.explain._drawing import resolve_axes
from sb3_sgmm.explain._episode import Episode, RenderError, record_episode
from sb3_sgmm.explain._report import report_format, write_report


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm explain",
        description="Show why the agent acts: in an episode, or with no environment in states of its training.",
    )
    add_model_arguments(parser, env_help="the environment to play in, or FILE.py:FUNCTION that makes it")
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


#: The options that mean nothing without an environment.
_FOR_PLAYING = ("seed", "episodes", "max_steps", "env_kwargs", "gym_packages", "env_wrapper", "frame_stack")


def _render_off_screen() -> None:
    """pygame and MuJoCo look for a screen even to draw into an array, and fail where there is none."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "MUJOCO_GL"} & set(os.environ):
        for library in filter(find_library, ("EGL", "OSMesa")):
            os.environ.setdefault("MUJOCO_GL", library.lower())


def _played(mixture: PlainMixture, saved: SavedModel, args: argparse.Namespace, render: bool) -> list[Episode]:
    try:
        with opened_env(saved, args, render) as env:
            return [
                record_episode(mixture, env, args.seed + n, args.max_steps, render and n == 0) for n in range(args.episodes)
            ]
    except RenderError as error:
        print(f"Going on without frames, as the environment cannot render here: {error.__cause__}", file=sys.stderr)
        return _played(mixture, saved, args, render=False)


def main(argv: list[str]) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    # Whatever can be refused is refused before the episodes are played.
    report_format(args.output)
    if args.episodes < 1:
        raise ValueError(f"--episodes must be at least 1, not {args.episodes}.")
    require("matplotlib", "plot")
    _render_off_screen()
    with warnings.catch_warnings():
        # The environment that is played here pads its first frames as that warning asks.
        warnings.filterwarnings("ignore", "Frames were stacked after VecNormalize")
        saved = load_saved_model(args)
    mixture = saved.mixture.with_names(args.axis_names, args.action_names)
    resolve_axes(mixture, args.axes)

    if saved.env_id is None:
        for name in _FOR_PLAYING:
            if getattr(args, name) != parser.get_default(name):
                raise ValueError(f"--{name.replace('_', '-')} is for playing an episode. Name the environment with --env.")
        write_report(
            mixture, None, args.output, axes=args.axes, step=args.step, title=f"{args.model.stem}: why the agent acts"
        )
        print(f"{describe(mixture)}\n\nWrote {args.output}, with no episode. To play one, name the environment with --env.")
        return
    episode, *others = _played(mixture, saved, args, render=not args.no_frames)
    states = np.vstack([other.states for other in others]) if others else None
    title = f"{saved.env_id}: why the agent acts"
    write_report(mixture, episode, args.output, axes=args.axes, states=states, step=args.step, title=title)
    ending = "" if episode.finished else " (stopped by --max-steps)"
    if description := readable_description(mixture):
        print(description, end="\n\n")
    print(f"Wrote {args.output}: an episode of {len(episode.states)} steps{ending} with return {episode.rewards.sum():.4g}")
