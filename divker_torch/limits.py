"""Sizes past which a request is taken for a mistake, and refused before anything is allocated."""

from typing import NamedTuple

from divker_torch.errors import DivkerError

MAX_STEPS = 10**7  # of one path or sampler
MAX_TRAINING_STEPS = 10**9
MAX_OUTPUT_VALUES = 2**31  # returned by one call
MAX_DATA_VALUES = 2**28  # in one data set
MAX_TEXT_BYTES = 2**29  # of a text file or an unpacked workbook
SMALLER = "smaller images, as with data.size=32, or lower training.paths, training.batch_size or samples"


class Budget(NamedTuple):
    """How many rows a task gets: as many as hold about so many `values`, within bounds."""

    values: int
    least: int
    most: int

    def rows(self, M: int) -> int:
        return min(self.most, max(self.least, self.values // M))


def check_limit(what: str, size: float, limit: int, remedy: str) -> None:
    if size > limit:
        raise DivkerError(f"Expected {what} to be within the limit of {limit:,}, but got {size:.3g}. Try {remedy}.")


def check_output_size(values: int) -> None:
    check_limit("the number of values returned", values, MAX_OUTPUT_VALUES, "splitting the call")
