"""Read a suite: which algorithms run on which tasks, for how long and with which seeds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sb3_sgmm.common._recipe import Recipe
from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

# What the suite's defaults, a task, an entry, and an entry for one task may each set. The later in that order wins.
DEFAULT_OPTIONS: dict[str, Any] = {
    "steps": None,
    "seeds": [0, 1, 2],
    "eval_every": [],
    "eval_episodes": 20,
    "final_episodes": 20,
    "eval_max_steps": 10_000,
}
TASK_KEYS = ("env", "gym_packages", "env_kwargs", "wrappers", "solved", "plane", "score", "reference", "published", "group")
SCORES = ("return", "success")
ENTRY_KEYS = ("label", "algo", "config", "hyperparams", "recipe", "tasks", "per_task", "series", "speedup_target", "gaussians")


@dataclass(frozen=True)
class Task:
    """An environment, and the return at which it counts as solved."""

    name: str
    env: str
    gym_packages: list[str] = field(default_factory=list)
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: list[Any] = field(default_factory=list)
    solved: float | None = None
    plane: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    #: What an episode counts for: its return, or 1 if it ends with ``info["is_success"]`` and else 0.
    score: str = "return"
    #: How returns are compared with those of the controller that the environment's ``reference()`` gives: True for
    #: multiples of its cost, "gain" for shares of its gain over random play, and False for not at all.
    reference: bool | str = False
    #: Scores from elsewhere, by the names of the suite's ``sources``.
    published: dict[str, float] = field(default_factory=dict)
    #: The tasks of a group are averaged beside the published scores.
    group: str | None = None


@dataclass(frozen=True)
class Entry:
    """An algorithm with its settings: one row of the tables."""

    label: str
    algo: str
    config: Path | None
    hyperparams: dict[str, Any]
    options: dict[str, Any]
    tasks: list[str] | None
    hyperparams_by_task: dict[str, dict[str, Any]]
    options_by_task: dict[str, dict[str, Any]]
    series: str | None
    speedup_target: float | None
    gaussians: bool
    #: Other values for fields of the recipe.
    recipe: dict[str, Any] = field(default_factory=dict)

    def runs_on(self, task: Task) -> bool:
        return self.tasks is None or task.name in self.tasks


@dataclass(frozen=True)
class Suite:
    """Entries to run on tasks."""

    name: str
    title: str
    options: dict[str, Any]
    tasks: list[Task]
    entries: list[Entry]
    #: For each name among the tasks' published scores, where they come from and how they were measured.
    sources: dict[str, str] = field(default_factory=dict)

    def options_for(self, entry: Entry, task: Task) -> dict[str, Any]:
        return {**DEFAULT_OPTIONS, **self.options, **task.options, **entry.options, **entry.options_by_task.get(task.name, {})}


def check_names(names: Iterable[Any], known: Iterable[str], what: str) -> None:
    """Refuse the first of ``names`` that is not known, and suggest the nearest."""
    choices = list(dict.fromkeys(known))
    for name in names:
        if name not in choices:
            raise ValueError(f"Unknown {what} '{name}'. {suggestion(name, choices, 'Choose from')}")


def _mapping(value: Any, where: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, dict):
        raise ValueError(f"{where} should hold 'name: value' pairs, not {value!r}.")
    return value or {}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _text(value: Any, where: str) -> str:
    if value is None:
        raise ValueError(f"{where} is missing or empty.")
    if isinstance(value, bool | dict | list) or not str(value).strip():
        raise ValueError(f"{where} should be text, in quotes if need be, not {value!r}.")
    return str(value).strip()


def _number(value: Any, where: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{where} should be a number, not {value!r}.")
    return number


def _flag(value: Any, where: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{where} should be true or false, not {value!r}.")
    return value


def whole_number(value: Any, where: str, minimum: int = 1) -> int:
    """Read a count, which may be written as ``1e5``."""
    number = _number(value, where)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{where} should be a whole number, {minimum} or more, not {value!r}.")
    return int(number)


def _seeds(value: Any, where: str) -> list[int]:
    if isinstance(value, list):
        seeds = [whole_number(seed, where, 0) for seed in value]
        if not seeds or len(set(seeds)) < len(seeds):
            raise ValueError(f"{where} should list at least one seed, and each only once, not {value!r}.")
        return seeds
    span = value if isinstance(value, dict) else {"count": value}
    check_names(span, ("first", "count"), f"key in {where}:")
    first = whole_number(span.get("first", 0), f"{where}: first", 0)
    return list(range(first, first + whole_number(span.get("count"), f"{where}: count")))


def _evaluation_schedule(value: Any, where: str) -> list[list[int]]:
    """Pairs of a step and the interval between evaluations from that step on."""
    if value is None or (isinstance(value, str) and value.lower() == "none"):
        return []
    stages = value if isinstance(value, dict) else {0: value}
    return sorted([whole_number(start, where, 0), whole_number(interval, where)] for start, interval in stages.items())


def _options(section: dict[Any, Any], other_keys: Sequence[str], where: str) -> dict[str, Any]:
    check_names(section, [*other_keys, *DEFAULT_OPTIONS], f"key in {where}:")
    options: dict[str, Any] = {}
    for key in section.keys() & DEFAULT_OPTIONS.keys():
        read = {"seeds": _seeds, "eval_every": _evaluation_schedule}.get(key, whole_number)
        options[key] = None if (key, section[key]) == ("steps", "config") else read(section[key], f"{where}: {key}")  # type: ignore[operator]
    return options


def _plane(value: Any, where: str) -> dict[str, Any]:
    section = _mapping(value, where)
    check_names(section, ("columns", "names", "domain"), f"key in {where}:")
    columns = [whole_number(column, f"{where}: columns", 0) for column in _as_list(section.get("columns"))]
    names = [_text(name, f"{where}: names") for name in _as_list(section.get("names"))] or [f"obs[{i}]" for i in columns]
    domain = [[_number(end, f"{where}: domain") for end in _as_list(span)] for span in _as_list(section.get("domain"))]
    if len(columns) != 2 or columns[0] == columns[1] or len(names) != 2 or [len(span) for span in domain] not in ([], [2, 2]):
        raise ValueError(f"{where} should look like {{columns: [0, 1], names: [x, y], domain: [[-1, 1], [0, 2]]}}.")
    return {"columns": columns, "names": names, "domain": domain}


def _task(name: str, value: Any) -> Task:
    where = f"task '{name}'"
    section = _mapping(value, where)
    score = _text(section.get("score", "return"), f"{where}: score")
    check_names([score], SCORES, f"score in {where}:")
    published = _mapping(section.get("published"), f"{where}: published")
    reference = section.get("reference", False)
    if not isinstance(reference, bool) and reference != "gain":
        raise ValueError(f"{where}: reference should be true or false, or gain, not {reference!r}.")
    return Task(
        name=name,
        options=_options(section, TASK_KEYS, where),
        env=_text(section.get("env", name), f"{where}: env"),
        gym_packages=[_text(package, f"{where}: gym_packages") for package in _as_list(section.get("gym_packages"))],
        env_kwargs=_mapping(section.get("env_kwargs"), f"{where}: env_kwargs"),
        wrappers=_as_list(section.get("wrappers")),
        solved=None if section.get("solved") is None else _number(section["solved"], f"{where}: solved"),
        plane=None if section.get("plane") is None else _plane(section["plane"], f"{where}: plane"),
        score=score,
        reference=reference,
        published={str(label).strip(): _number(each, f"{where}: published: {label}") for label, each in published.items()},
        group=_text(section["group"], f"{where}: group") if "group" in section else None,
    )


def _recipe(value: Any, where: str) -> dict[str, Any]:
    """Each field keeps the form of its default: a whole number, a number or a pair."""

    def like(default: Any, given: Any, name: str) -> Any:
        if isinstance(default, int):
            return whole_number(given, f"{where}: {name}", 0)
        if not isinstance(default, tuple):
            return _number(given, f"{where}: {name}")
        if len(_as_list(given)) != len(default):
            raise ValueError(f"{where}: {name} should be a list like {list(default)}, not {given!r}.")
        return tuple(like(*pair, name) for pair in zip(default, given, strict=True))

    section, defaults = _mapping(value, where), asdict(Recipe())
    check_names(section, defaults, f"field in {where}:")
    return {name: like(defaults[name], given, name) for name, given in section.items()}


def _entry(value: Any, position: int, task_names: list[str], folder: Path) -> Entry:
    section = _mapping(value, f"entry {position}")
    where = f"entry '{section.get('label', position)}'"
    options = _options(section, ENTRY_KEYS, where)
    algo = _text(section.get("algo"), f"{where}: algo").lower()
    tasks = [_text(name, f"{where}: tasks") for name in _as_list(section.get("tasks"))]
    per_task = {
        str(name): _mapping(part, f"{where} on {name}")
        for name, part in _mapping(section.get("per_task"), f"{where}: per_task").items()
    }
    check_names([*tasks, *per_task], task_names, f"task in {where}:")
    config = None
    if section.get("config") is not None:
        name = _text(section["config"], f"{where}: config")
        beside = folder / Path(name).expanduser()
        config = hyperparams_path(name) if not beside.is_file() and hyperparams_path(name).is_file() else beside
    return Entry(
        label=_text(section.get("label", algo), f"{where}: label"),
        algo=algo,
        config=config,
        hyperparams=_mapping(section.get("hyperparams"), f"{where}: hyperparams"),
        options=options,
        tasks=tasks or None,
        hyperparams_by_task={
            name: _mapping(part.get("hyperparams"), f"{where} on {name}: hyperparams") for name, part in per_task.items()
        },
        options_by_task={name: _options(part, ["hyperparams"], f"{where} on {name}") for name, part in per_task.items()},
        series=_text(section["series"], f"{where}: series") if "series" in section else None,
        speedup_target=_number(section["speedup_target"], f"{where}: speedup_target") if "speedup_target" in section else None,
        gaussians=_flag(section.get("gaussians", False), f"{where}: gaussians"),
        recipe=_recipe(section.get("recipe"), f"{where}: recipe"),
    )


def _check_reference(suite: Suite, task: Task) -> None:
    """The reference must play the very episodes that score each entry."""
    where = f"task '{task.name}' has a reference"
    if task.score != "return":
        raise ValueError(f"{where}, which is scored by its return. Leave out 'score'.")
    if task.wrappers:
        raise ValueError(f"{where}, which knows nothing of wrappers. Give them as an entry's env_wrapper, in its hyperparams.")
    for entry in suite.entries:
        own = {**entry.options, **entry.options_by_task.get(task.name, {})}
        for option in ("final_episodes", "eval_max_steps"):
            if option in own and entry.runs_on(task):
                raise ValueError(f"{where}, so all play the same episodes. Move {option} from '{entry.label}' to the task.")


def _check_published(suite: Suite) -> None:
    cited = [label for task in suite.tasks for label in task.published]
    for label in cited:
        if label not in suite.sources:
            raise ValueError(f"The published scores of '{label}' have no source. Say under 'sources' where they come from.")
    for label in suite.sources:
        if label not in cited:
            raise ValueError(f"No task has a score from the source '{label}'. Add one under 'published', or remove it.")
    if not cited and any(task.group for task in suite.tasks):
        raise ValueError("A task's 'group' only arranges the table of published scores, and no task has any.")


def _suite(content: dict[Any, Any], path: Path) -> Suite:
    check_names(content, ("title", "defaults", "tasks", "entries", "sources"), "section")
    sections = content.get("tasks")
    if not isinstance(sections, dict):
        sections = dict.fromkeys(_text(name, "each task in a list") for name in _as_list(sections))
    tasks = [_task(_text(name, "a task's name"), section) for name, section in sections.items()]
    names = [task.name for task in tasks]
    entries = [_entry(value, index + 1, names, path.parent) for index, value in enumerate(_as_list(content.get("entries")))]
    if not tasks or not entries:
        raise ValueError("A suite needs at least one task under 'tasks' and one algorithm under 'entries'.")
    labels = [entry.label for entry in entries]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"Two entries have the label '{label}'. Give each its own.")
    options = _options(_mapping(content.get("defaults"), "defaults"), (), "defaults")
    citations = _mapping(content.get("sources"), "sources")
    sources = {str(label).strip(): _text(text, f"sources: {label}") for label, text in citations.items()}
    suite = Suite(path.stem, _text(content.get("title", path.stem), "title"), options, tasks, entries, sources)
    _check_published(suite)
    for task in tasks:
        if task.reference:
            _check_reference(suite, task)
    return suite


def shipped_suites() -> list[str]:
    """The names of the suites that come with the package."""
    return sorted(path.stem for path in hyperparams_path("suites").glob("*.yml"))


def read_suite(name_or_path: str) -> Suite:
    """Read a suite file, or a shipped suite by its name."""
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        if name_or_path not in shipped_suites():
            raise ValueError(f"'{name_or_path}' is neither a file nor a shipped suite ({', '.join(shipped_suites())}).")
        path = hyperparams_path(f"suites/{name_or_path}.yml")
    content = read_yaml(path)
    try:
        return _suite(content, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
