"""Show why a trained agent acts: tables, pictures and a page. Matplotlib is imported only when something is drawn."""

from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._components import ComponentTable, plot_contributions
from sb3_sgmm.explain._counterfactuals import Counterfactual
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._episode import Episode, RenderError, record_episode
from sb3_sgmm.explain._explanation import Explanation, explain_mixture, explain_model
from sb3_sgmm.explain._report import write_report
from sb3_sgmm.explain._state_plots import plot_gaussians, plot_policy, plot_value

__all__ = [
    "ComponentTable",
    "Counterfactual",
    "Decision",
    "Episode",
    "Explanation",
    "Importance",
    "RenderError",
    "explain_mixture",
    "explain_model",
    "plot_contributions",
    "plot_gaussians",
    "plot_policy",
    "plot_value",
    "record_episode",
    "write_report",
]
