"""Keeps a model from memorising its rows, one band of noise levels at a time."""

import copy
import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from divker_torch.errors import notify


class StopBeforeMemorising(Callback):
    """Small noise levels are memorised long before large ones are learned.

    So a band whose held-out loss turns upward stops learning from the data: from then on its targets are the outputs of
    the averaged network at that loss's lowest. Once the others gain no more either, the run ends on its best state.
    On clustered data that gains a tenth of a nat over keeping the best state alone.
    """

    worse = 0.005  # a smaller rise of a held-out loss, relative to its size, is noise
    patience = 3  # looks in a row that must show such a rise, for a band to have turned
    look_every = 50  # steps
    later = 1000  # steps, after which the averaged network changes so slowly that looks can be farther apart
    later_look_every = 200
    wait = 0.3  # for the other bands to gain, as a share of the steps so far
    least_wait = 300  # steps

    def __init__(self) -> None:
        self.state: dict[str, Any] = _record() | {"bands": []}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        for band, record in enumerate(self.state["bands"]):
            if record["worse"] >= self.patience:
                pl_module.bands.hold(band, record["weights"])

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        step = trainer.global_step
        network = pl_module.model.network
        state = self.state
        if step % (self.look_every if step < self.later else self.later_look_every) or not pl_module.may_memorise:
            return
        if step == state.get("looked", 0):  # under gradient accumulation, this hook runs for each part of a step
            return
        state["looked"] = step
        losses = trainer.strategy.broadcast(pl_module.bands.losses().tolist())  # one rank's decide for all
        weights = copy.deepcopy(network.state_dict())
        state["bands"] = state["bands"] or [_record() for _ in losses]
        slack = self.worse * sum(map(abs, losses)) / len(losses)
        for band, (record, loss) in enumerate(zip(state["bands"], losses, strict=True)):
            if record["worse"] < self.patience and _note(record, loss, step, weights, slack) >= self.patience:
                pl_module.bands.hold(band, record["weights"])
        _note(state, sum(losses), step, weights, slack)
        turned = any(record["worse"] >= self.patience for record in state["bands"])
        if turned and step - state["step"] >= max(self.least_wait, self.wait * step):
            network.load_state_dict(state["weights"])
            trainer.should_stop = True
            notify(
                f"Training stopped after step {step}, as the held-out loss no longer fell, and rose at some noise "
                "levels. That can mean that the model has begun to memorise its rows. It is kept as it was after step "
                f"{state['step']}. To train on regardless, set early_stopping=false."
            )

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = self.state | state_dict


def _record() -> dict[str, Any]:
    return {"loss": math.inf, "step": 0, "worse": 0, "weights": {}}


def _note(record: dict[str, Any], loss: float, step: int, weights: dict[str, Any], slack: float) -> int:
    """Returns the number of looks in a row that were worse than the best."""
    if loss < record["loss"]:
        record |= {"loss": loss, "step": step, "weights": weights}
    record["worse"] = record["worse"] + 1 if loss > record["loss"] + slack else 0
    return int(record["worse"])
