"""Checks a composed config, builds its parts, and words Hydra's errors."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException, MissingConfigException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from divker_torch.errors import DivkerError, check_choice, check_count, missing_extra

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the configs inside the package; a clone keeps them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_PLUGINS = {
    "optuna": ("hydra-optuna-sweeper", "optuna"),
    "joblib": ("hydra-joblib-launcher", "joblib"),
    "submitit": ("hydra-submitit-launcher", "slurm"),
}


def resolve(composed: DictConfig) -> dict[str, Any]:
    """The config as plain containers."""
    if missing := sorted(key for key in OmegaConf.missing_keys(composed) if not key.startswith("target.alpha")):
        raise DivkerError(
            f"Expected a value for {' and '.join(missing)}, but got none. Try adding {missing[0]}=... to the command."
        )
    config: Any = OmegaConf.to_container(composed, resolve=True)
    return dict(config)


def _base() -> dict[str, Any]:
    config: Any = OmegaConf.to_container(OmegaConf.load(CONFIGS / "config.yaml"))
    return {key: value for key, value in config.items() if key not in ("defaults", "hydra")}


def _groups() -> list[str]:
    return [path.name for path in CONFIGS.iterdir() if path.is_dir()]


def _unknown(key: str, known: Collection[str]) -> DivkerError:
    leaves = {name.rpartition(".")[2]: name for name in known}
    near = [  # a whole key must be more alike than its last part
        *get_close_matches(key, known, 1, 0.8),
        *map(leaves.get, get_close_matches(key.rpartition(".")[2], leaves, 1, 0.5)),
    ]
    return DivkerError(
        f"Expected a known key, but the config has no key {key}. Try "
        f"{near[0] if near else 'one of those that --help lists'}."
    )


def _all_keys() -> list[str]:
    """Every key that the shipped configs have."""
    base = _base()
    keys = [*base, *_groups(), *(f"training.{key}" for key in base["training"])]
    for group in sorted(set(_groups()) - {"experiment", "launcher", "search"}):
        keys += [
            f"{group}.{key!s}" for path in sorted((CONFIGS / group).glob("*.yaml")) for key in OmegaConf.load(path)
        ]
    return keys


def check_keys(config: dict[str, Any]) -> None:
    """Refuse keys that nothing reads: Hydra would accept `+lrr=3`, and it would do nothing."""
    if "experiment" in config:
        raise DivkerError(
            "Expected the experiment's file to start with the line `# @package _global_`, but it does not, and so has "
            "no effect. Try adding that line."
        )
    base = _base()
    groups = _groups()
    for key in config.keys() - {*base, *groups}:
        raise _unknown(key, _all_keys())
    for key in ["training", *(group for group in groups if group in config)]:
        if not isinstance(config[key], dict):
            raise DivkerError(
                f"Expected {key} to be a section of the config, but got {config[key]!r}. Try setting its keys, as in "
                f"{key}.name=value."
            )
    for key in config["training"].keys() - base["training"].keys():
        raise _unknown(f"training.{key}", _all_keys())
    check_count("seed", config["seed"], least=0, most=2**63)
    for key, section in config.items():
        _check_section(key, section)
    if config["study"] is None and config["fit"] is None:
        check_arguments("trainer", config["trainer"], get_object("lightning.pytorch.Trainer"))


def _check_section(name: str, section: Any) -> None:
    if not isinstance(section, dict):
        return
    if "_target_" in section:
        try:
            target = get_object(section["_target_"])
        except (ImportError, ValueError) as error:
            raise DivkerError(
                f"Expected {name}._target_ to name a class or function, but {section['_target_']!r} cannot be imported "
                f"({error.__cause__ or error}). Try module.name, with the module installed or in this folder."
            ) from error
        check_arguments(name, section, target)
    for key, inner in section.items():
        _check_section(f"{name}.{key}", inner)


def check_arguments(name: str, section: dict[str, Any], target: Callable[..., Any]) -> None:
    try:
        parameters = inspect.signature(target).parameters
    except ValueError:  # a built-in, which has no signature to check against
        return
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in section.keys() - parameters.keys():
            if not key.startswith("_"):
                raise _unknown(f"{name}.{key}", [f"{name}.{known}" for known in parameters])


def with_defaults(
    config: dict[str, Any], name: str, needed: Collection[str], defaults: dict[str, Any]
) -> dict[str, Any]:
    """The section of that name, which the experiment of the same name fills in."""
    section = config[name]
    if not isinstance(section, dict) or any(key not in section for key in needed):
        raise DivkerError(
            f"Expected {name} to be a section with {', '.join(needed)}, but got {section!r:.80}. Try starting from "
            f"+experiment={name}."
        )
    for key in section:
        check_choice(f"the key of {name}", key, (*needed, *defaults))
    return defaults | section


@contextmanager
def building() -> Iterator[None]:
    """Unwrap the error that Hydra wraps around a constructor's."""
    try:
        yield
    except (InstantiationException, TypeError) as error:
        cause = error.__cause__
        raise cause if isinstance(cause, DivkerError | MemoryError) else DivkerError(as_sentence(error)) from None


def create(section: dict[str, Any], **arguments: Any) -> Any:
    with building():
        return instantiate(section, **arguments, _convert_="all")


def as_sentence(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException):
        name = error.missing_cfg_file or ""
        for plugin, (package, extra) in _PLUGINS.items():
            if name.startswith("hydra/") and plugin in name:
                return str(missing_extra(package, extra))
        if error.options:
            return f"Expected a known option, but there is no config {name}. Try one of {', '.join(error.options)}."
    if match := re.match(r"Could not override '([^']+)'\.\s+To append", text):
        if match[1] in _all_keys() or match[1].startswith("trainer."):
            return f"Expected a key of the options chosen, but got {match[1]}. Try another option, or +{match[1]}=..."
        return str(_unknown(match[1], _all_keys()))
    return " ".join(text.partition("Config search path")[0].split()) or repr(error)
