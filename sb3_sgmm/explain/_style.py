"""The look that all pictures share. An action always has a shape as well as a colour."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sb3_sgmm.common._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, with a dark wine for its pink, which red-green blindness turns the same grey as the green.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#D55E00", "#F0E442")
# One more shape than colours, so that pairs repeat only after 56 actions.
_SHAPES = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"), ("P", "✚"), ("X", "✖"), ("*", "★"))

MINUS = "\N{MINUS SIGN}"
# Text that holds a user's name must not be read as mathtext or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def colour(action_index: int) -> str:
    return _COLOURS[action_index % len(_COLOURS)]


def marker(action_index: int) -> str:
    return _SHAPES[action_index % len(_SHAPES)][0]


def glyph(action_index: int) -> str:
    return _SHAPES[action_index % len(_SHAPES)][1]


def effect_glyph(action_index: int, raises: bool) -> str:
    return f"{'+' if raises else MINUS}{glyph(action_index)}"


def axes_or_new(ax: "Axes | None") -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def action_key(action_index: int) -> Any:
    """The legend handle of an action."""
    return line_key(marker=marker(action_index), color=colour(action_index), mec="black", mew=0.6, ms=7, ls="none")


def line_key(**style: Any) -> Any:
    return require("matplotlib.lines", "plot").Line2D([], [], **style)


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]], inches_below: float = 0.5, fontsize: str = "small") -> None:
    """Put a legend under the axes, where it hides nothing."""
    below = ax.transAxes + require("matplotlib.transforms", "plot").ScaledTranslation(
        0, -inches_below, ax.figure.dpi_scale_trans
    )
    legend = ax.legend(
        [handle for handle, _ in entries],
        # Real labels come afterwards, because Matplotlib drops those that start with an underscore.
        ["-"] * len(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2 if len(entries) == 4 else 3,
        frameon=False,
        fontsize=fontsize,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **LITERAL)
