"""Brings what earlier releases stored up to the current format. `checkpoint.py` describes that format.

This module and `processes/format_3.py` know what older files lack.
"""

import math
from typing import Any

import torch

KEY, FORMAT = "divker_torch", 4  # a checkpoint's entry that describes the model, and the format that is written

# By class: buffers that older `state_dict`s lack, which stay empty; and those that had another name.
_ADDED_BUFFERS = {
    "Scaling": ("unit", "ranked", "knots", "exact"),
    "ForwardProcess": ("refined_times", "longer_T"),
    "StudentT": ("variances", "axes"),
    "AroundSDE": ("horizon", "trial_states", "trial_values"),
    "OnSpace": ("roots", "blurs"),
    "Format3Custom": ("smoothing",),
    "FittedPrior": ("logits", "centres", "log_widths"),
    "Auto": ("spread",),
}
_RENAMED_BUFFERS = {"Law": {"witness": "coefficient_values"}}
_UNUSED_BUFFERS = {"_Natural": ("ranges", "prior_root", "smoothing", "given.diffusion.value")}
# Options of a table: their defaults, and what they were before format 4.
_TABLE_DEFAULTS = {"columns": None, "missing": None, "categories": "auto", "dates": True, "gaps": "keep"}
_EARLIER_TABLE_DEFAULTS = {"categories": None, "dates": False, "gaps": "fill"}
_FAILED_BOUND = 100  # a law of format 2 was not tested for failure, but an error bound of 10,000% leaves no doubt


def upgrade_buffers(owner: type, state_dict: dict[str, Any], prefix: str) -> None:
    """In place, for the entries under `prefix` of a module of that class. Users store bare `state_dict`s too."""
    for name in (base.__name__ for base in owner.__mro__ if base.__module__.startswith(f"{KEY}.")):
        for added in _ADDED_BUFFERS.get(name, ()):
            state_dict.setdefault(prefix + added, torch.zeros(0))
        template = f"{prefix}template"
        active = f"{prefix}active"
        if name == "Scaling" and {template, active} <= state_dict.keys():  # it held a whole training row
            state_dict[template] = state_dict[template].masked_fill(state_dict[active], 0)
        for unused in _UNUSED_BUFFERS.get(name, ()):
            state_dict.pop(prefix + unused, None)
        for old, new in _RENAMED_BUFFERS.get(name, {}).items():
            if prefix + old in state_dict:
                state_dict[prefix + new] = state_dict.pop(prefix + old)


def upgrade(contents: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's contents as the current format has them. The entry `format` keeps the file's own number."""
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[max(contents[KEY]["format"], 1) - 1 :]:
        contents = migrate(contents)
    return contents


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    label = contents[KEY].get("config", {}).get("data", {}).get("label")
    added = {"curves": {}, "levels": {}, "class_rows": [], "label_name": label if isinstance(label, str) else "label"}
    return contents | {KEY: added | contents[KEY]}


def _from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(law := contents[KEY].get("law"), dict):
        return contents | {KEY: {"types": {}, "given": None} | contents[KEY]}
    failed = law.get("error_bound", 0) > _FAILED_BOUND
    law = {"scheme": "expanded", "grid": [], "rounds_clamp": True, "failed": failed, "early_step_errors": []} | law
    # A resumed training takes the averaged network for its best so far.
    state = contents.get("state_dict", {})
    averaged = "model.network."
    best = {"best.network." + key.removeprefix(averaged): state[key] for key in state if key.startswith(averaged)}
    return contents | {KEY: contents[KEY] | {"law": law}, "state_dict": best | {"setbacks": torch.tensor(0)} | state}


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """A T that was given to `Custom` was not stored, but its steps' midpoints show it."""
    state = contents.get("state_dict", {})
    if "setbacks" in state:  # a law in training
        return contents | {"state_dict": state | {"earlier_setbacks": state["setbacks"].clone()}}
    name = contents[KEY].get("process", {}).get("_target_")
    horizon, refined, middles = (
        state.get(f"model.process.{key}", torch.zeros(0)).tolist() for key in ("horizon", "refined_times", "midpoints")
    )
    if name != "divker_torch.processes.Custom" or not middles:
        return contents
    if refined:
        horizon = horizon or refined[-1:]
    else:
        steps = len(middles)
        power = round(math.log2(middles[1] / middles[0] - 1), 4)
        T = 2 * middles[-1] / (1 + (1 - 1 / steps) ** power)
        horizon = [horizon[0] if horizon else float(f"{T:.6g}"), steps, power]
    return contents | {"state_dict": state | {"model.process.horizon": torch.tensor(horizon, dtype=torch.float64)}}


def config_for_resuming(config: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    """A run goes on with the defaults of its time.

    Format 1 took the expanded scheme and a plain MLP; and of a table every numeric column, no incomplete row, and all
    steps.
    A law keeps its even steps, which were once the default.
    """
    before = entry.get("config", {})
    # Configs once named the defaults that are now left to the library.
    left_open = {key: before.get("training", {}).get(key) for key, value in config["training"].items() if value is None}
    config = config | {"training": config["training"] | left_open}
    if isinstance(law := config["law"], dict) and not entry.get("law", {}).get("grid", True):
        # No dt once meant Euler steps, and so did a dt with no scheme.
        left_open = {name: entry["law"][name] for name in ("dt", "scheme") if law.get(name) is None}
        config = config | {"law": law | left_open}
    if entry["format"] < 3 or "detail" in before:
        config = config | {"detail": before.get("detail", False)}
    if "columns" in before.get("data", {}) and "columns" in config["data"]:
        config = config | {"data": _table_for_resuming(config["data"], before["data"], entry)}
    if entry["format"] > 1 and not before.get("from_format_1"):
        return config
    config = config | {"early_stopping": False, "from_format_1": True}
    if config["target"].get("scheme") == "auto":
        config["target"] = config["target"] | {"scheme": before.get("target", {}).get("scheme", "auto")}
    if config["network"].get("_target_") == "divker_torch.networks.MLP":
        config["network"] = {"edges": []} | config["network"]
    if "columns" in before.get("data", {}) and "incomplete" in config["data"]:
        config["data"] = config["data"] | {"incomplete": "drop"}
    return config


def _table_for_resuming(now: dict[str, Any], before: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    """An option that is left at its default is as the run had it."""
    before = _EARLIER_TABLE_DEFAULTS | before
    if entry["format"] < 4:  # fewer columns were usable, and NA was a gap even among codes
        missing = before.get("missing") or []
        before["missing"] = [*(missing if isinstance(missing, list) else [missing]), "NA"]
        before["columns"] = before["columns"] or entry["columns"]
        before["categories"] = before["categories"] or ("auto" if before.get("given") else None)
    return now | {key: before.get(key) for key, default in _TABLE_DEFAULTS.items() if now.get(key) == default}
