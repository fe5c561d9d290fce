"""Draw what happens when in a call of ``learn``, from a real run: ``python docs/draw_learn.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sb3_sgmm import SGMMQ

ENV_ID = "Acrobot-v1"
N_STEPS = 40_000


class Recorder(BaseCallback):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[dict[str, float]] = []
        self.episodes: list[tuple[int, float]] = []

    def _on_step(self) -> bool:
        model, step = self.model, self.num_timesteps
        self.episodes += [(step, info["episode"]["r"]) for info in self.locals["infos"] if "episode" in info]
        if step % 50 == 0:
            scheduled = model.trainer.scheduled_at(step)
            is_training = step > model.learning_starts
            self.rows.append(
                {
                    "step": step,
                    "Epsilon": scheduled.epsilon if is_training else 1.0,
                    "Optimism": scheduled.optimism,
                    "Learning rate": scheduled.learning_rate * is_training,
                    "Sparsity penalty": scheduled.objective.sparsity_coef,
                    "Gaussians": model.n_components,
                    "Random warm-up": not is_training,
                    "Scales follow the data": is_training,
                    "Gaussians are reseeded": is_training and scheduled.reseed_fraction > 0,
                    "Gaussians are merged": scheduled.objective.sparsity_coef > 0,
                }
            )
        return True


def main() -> None:
    recorder = Recorder()
    model = SGMMQ("MlpPolicy", ENV_ID, seed=1000).learn(N_STEPS, recorder)
    columns = {name: np.array([row[name] for row in recorder.rows]) for name in recorder.rows[0]}
    steps = columns["step"]

    figure, axes = plt.subplots(4, sharex=True, figsize=(8, 7), height_ratios=(3, 4, 2.5, 2.5), layout="constrained")
    phases, schedules, sizes, returns = axes
    for name in ("Gaussians are merged", "Gaussians are reseeded", "Scales follow the data", "Random warm-up"):
        active = steps[columns[name]]
        phases.barh(name, active[-1] - active[0], left=active[0], height=0.6, color="0.6")
    for name, style in {"Epsilon": "-", "Optimism": "--", "Learning rate": "-", "Sparsity penalty": "-."}.items():
        schedules.plot(steps, columns[name] / columns[name].max(), style, label=name)
    schedules.set_ylabel("Share of its peak")
    schedules.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    sizes.plot(steps, columns["Gaussians"], color="0.2")
    sizes.set(ylabel="Gaussians", ylim=(0, None))
    returns.plot(*np.transpose(recorder.episodes), ".", color="0.2", markersize=3)
    returns.set(ylabel="Training return", xlabel=f"Steps of {ENV_ID}", xlim=(0, N_STEPS))

    first_success = model.trainer.state.task.first_success_step
    for panel in axes:
        panel.axvline(first_success, color="0.3", linestyle=":", linewidth=1)
        panel.spines[["top", "right"]].set_visible(False)
    phases.annotate("first successes", (first_success, 3), xytext=(4, 0), textcoords="offset points", va="center")
    figure.savefig(Path(__file__).parent / "images" / "learn.png", dpi=100)


if __name__ == "__main__":
    main()
