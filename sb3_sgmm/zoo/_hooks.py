"""Wrappers for some methods of the zoo's ``ExperimentManager``, which has no plugin interface."""

import contextlib
import copy
import io
import shutil
import tempfile
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import optuna
import rl_zoo3
import yaml
from rl_zoo3 import exp_manager
from rl_zoo3.exp_manager import ExperimentManager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_SAMPLER
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._wording import nearest, suggestion
from sb3_sgmm.training._environments import let_normalizer_take_tuples
from sb3_sgmm.zoo import _search_space as search_space
from sb3_sgmm.zoo._config import clean_settings, hyperparams_path, is_setting, read_yaml
from sb3_sgmm.zoo._masking import evaluate_with_masks

Settings = dict[str, Any]


def read_hyperparameters(zoo_method: Callable[..., Any], manager: ExperimentManager) -> tuple[Settings, Settings]:
    """Default to the shipped config, read YAML tolerantly, and check the settings before any folder is made."""
    if manager.optimize_hyperparameters and manager.algo not in HYPERPARAMS_SAMPLER:
        raise ValueError(f"{manager.algo} has no search space. -optimize serves: {', '.join(sorted(HYPERPARAMS_SAMPLER))}.")
    if _is_missing_zoo_default(manager):
        manager.config = str(hyperparams_path(f"{manager.algo}.yml"))
    # The zoo would skip trial 0, and would drop the configured policy_kwargs, so the trial is applied here.
    with _plain_config(manager), replaced(manager, "trial_id", None):
        settings, _ = zoo_method(manager)
    if manager.trial_id is not None:
        settings = _with_trial(manager, settings)
    try:
        settings = clean_settings(settings, rl_zoo3.ALGOS[manager.algo])
        if "n_timesteps" not in settings and manager.n_timesteps <= 0:
            raise ValueError("'n_timesteps' is missing. Add it, or pass -n.")
    except ValueError as error:
        overrides = " or --hyperparams" if manager.custom_hyperparams else ""
        raise ValueError(f"{manager.config}{overrides}: {error}") from error
    settings.setdefault("n_timesteps", manager.n_timesteps)
    return settings, OrderedDict(sorted(settings.items()))


def objective(zoo_method: Callable[..., float], manager: ExperimentManager, trial: optuna.Trial) -> float:
    """Run a trial with the sampled ``policy_kwargs`` added to the configured ones."""
    sampled = search_space.to_settings(search_space.suggest(trial))["policy_kwargs"]
    configured = manager._hyperparams.get("policy_kwargs") or {}
    # Parallel trials are threads that share one manager.
    own_manager = copy.copy(manager)
    own_manager._hyperparams = manager._hyperparams | {"policy_kwargs": configured | sampled}
    return zoo_method(own_manager, trial)


def setup_experiment(zoo_method: Callable[..., Any], manager: ExperimentManager) -> Any:
    """Leave no folder if the run is refused, and evaluate with action masks where the model has them."""
    with no_folder_if_refused(manager):
        result = zoo_method(manager)
    for callback in manager.callbacks:
        if type(callback) is EvalCallback:
            evaluate_with_masks(callback)
    return result


def create_envs(zoo_method: Callable[..., VecEnv], manager: ExperimentManager, *args: Any, **kwargs: Any) -> VecEnv:
    """Let VecNormalize take Tuple observations. The model does that for its own environment, but not for evaluation's."""
    env = zoo_method(manager, *args, **kwargs)
    let_normalizer_take_tuples(env)
    return env


def _preprocess_hyperparams(zoo_method: Callable[..., Any], manager: ExperimentManager, settings: Settings) -> Any:
    """The zoo gives a config's ``env_kwargs`` to training alone, and would evaluate and tune on another task."""
    result = zoo_method(manager, settings)
    manager.eval_env_kwargs = manager.eval_env_kwargs or manager.env_kwargs
    return result


def _preprocess_action_noise(
    zoo_method: Callable[..., Settings], manager: ExperimentManager, settings: Settings, saved: Settings, env: VecEnv
) -> Settings:
    """The zoo counts actuators along a Box's first axis, so it is shown a flat one."""
    space = env.action_space
    if isinstance(space, gym.spaces.Box):
        space, spread = gym.spaces.flatten_space(space), settings.get("noise_std")
        if isinstance(spread, list | tuple) and len(spread) != (count := gym.spaces.flatdim(space)):
            raise ValueError(f"'noise_std' has {len(spread)} numbers for {count} actuators. Give one for each, or one alone.")
    return zoo_method(manager, settings, saved, SimpleNamespace(action_space=space))


@contextlib.contextmanager
def no_folder_if_refused(manager: ExperimentManager) -> Iterator[None]:
    """If the block fails, remove the run's folder and those above it that the block made."""
    run = Path(manager.save_path)
    missing = [folder for folder in (run, *run.parents) if not folder.exists()]
    try:
        yield
    except BaseException:
        if missing:
            remove_run(run, missing[1:])
        raise


def remove_run(run: Path, parents: Iterable[Path]) -> None:
    """Remove a run's folder, and then each of ``parents`` that this leaves empty."""
    shutil.rmtree(run, ignore_errors=True)
    for folder in parents:
        with contextlib.suppress(OSError):
            folder.rmdir()


def _is_missing_zoo_default(manager: ExperimentManager) -> bool:
    zoo = Path(exp_manager.__file__).parent
    defaults = [folder / "hyperparams" / f"{manager.algo}.yml" for folder in (zoo, zoo.parent)]
    return Path(manager.config) in defaults and not Path(manager.config).exists()


@contextlib.contextmanager
def replaced(owner: Any, attribute: str, value: Any) -> Iterator[None]:
    """Give an attribute another value for the length of a block."""
    original = getattr(owner, attribute)
    setattr(owner, attribute, value)
    try:
        yield
    finally:
        setattr(owner, attribute, original)


@contextlib.contextmanager
def _plain_config(manager: ExperimentManager) -> Iterator[None]:
    """Point the zoo at an ASCII copy of a YAML config: it takes only a path, and decodes by the machine's locale."""
    if not manager.config.lower().endswith((".yml", ".yaml")):
        yield
        return
    if not Path(manager.config).exists() and hyperparams_path(manager.config).is_file():
        manager.config = str(hyperparams_path(manager.config))
    entries = read_yaml(manager.config)
    _check_entries(entries, manager)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "config.yml"
        plain.write_text(yaml.safe_dump(entries, sort_keys=False), encoding="ascii")
        with replaced(manager, "config", str(plain)), contextlib.redirect_stdout(io.StringIO()) as printed:
            yield
    print(printed.getvalue().replace(str(plain), manager.config), end="")


def _check_entries(entries: dict[Any, Any], manager: ExperimentManager) -> None:
    env_id = manager.env_name.gym_id
    fallback = "atari" if manager.is_atari(env_id) else "default"
    if env_id not in entries:
        # A misspelt name would fall through to the default entry unnoticed.
        unregistered = [str(name) for name in entries if name not in gym.registry]
        misspelt = nearest(env_id, unregistered, cutoff=0.9)
        if misspelt is not None:
            raise ValueError(f"{manager.config}: '{misspelt}' is not a known environment. {suggestion(misspelt, [env_id])}")
    name = env_id if env_id in entries else fallback
    if name not in entries:
        raise ValueError(
            f"{manager.config} has no entry for '{env_id}' or '{fallback}', only: {', '.join(map(str, entries))}. "
            f"Indent the settings under a line '{env_id}:'."
        )
    if not isinstance(entries[name], dict) or not all(isinstance(key, str) for key in entries[name]):
        raise ValueError(f"{manager.config}: '{name}' must be followed by indented 'setting: value' lines.")
    stray = [key for key in entries if is_setting(key, rl_zoo3.ALGOS[manager.algo])]
    if stray:
        raise ValueError(f"{manager.config}: indent '{stray[0]}' under the environment that it is for.")


def _with_trial(manager: ExperimentManager, settings: Settings) -> Settings:
    if not (manager.storage and manager.study_name):
        raise ValueError("--trial-id needs --storage and --study-name, to say which study the trial is from.")
    try:
        tuned = manager.load_trial(manager.storage, manager.study_name, manager.trial_id)
    except (KeyError, IndexError) as error:
        raise ValueError(
            f"{manager.storage} has no {manager.algo} trial {manager.trial_id} in a study named '{manager.study_name}'."
        ) from error
    configured = settings.get("policy_kwargs") or {}
    if isinstance(configured, str):
        # Python text, which the zoo evaluates later. Keeping it text keeps the saved config.yml readable.
        tuned["policy_kwargs"] = f"dict({configured}, **{tuned['policy_kwargs']!r})"
    else:
        tuned["policy_kwargs"] = configured | tuned["policy_kwargs"]
    tuned = {key: value for key, value in tuned.items() if key not in (manager.custom_hyperparams or {})}
    print(f"Trial {manager.trial_id} overrides these: {tuned}")
    return settings | tuned
