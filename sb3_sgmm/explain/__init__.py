"""Show why a trained agent acts: tables, pictures and a page. Matplotlib is imported only when something is drawn."""

from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._components import ComponentTable
from sb3_sgmm.explain._episode import Episode, record_episode
from sb3_sgmm.explain._explanation import Explanation, explain_mixture, explain_model
from sb3_sgmm.explain._plot_episode import plot_contributions
from sb3_sgmm.explain._plot_mixture import plot_gaussians
from sb3_sgmm.explain._plot_slice import plot_policy, plot_value
from sb3_sgmm.explain._report import write_report

__all__ = [
    "ComponentTable",
    "Episode",
    "Explanation",
    "Importance",
    "explain_mixture",
    "explain_model",
    "plot_contributions",
    "plot_gaussians",
    "plot_policy",
    "plot_value",
    "record_episode",
    "write_report",
]
