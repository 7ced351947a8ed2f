"""Sizes past which a request is taken for a mistake, and refused before anything is allocated."""

from divker_torch.errors import DivkerError

MAX_STEPS = 10**7  # of one path or sampler
MAX_TRAINING_STEPS = 10**9
MAX_OUTPUT_VALUES = 2**31  # returned by one call
MAX_DATA_VALUES = 2**28  # in one data set
MAX_TEXT_BYTES = 2**29  # of a text file or an unpacked workbook
SMALLER = "Make images smaller with data.size=, such as 32, or lower training.paths, training.batch_size or samples"


def check_limit(what: str, size: float, limit: int, cure: str) -> None:
    if size > limit:
        raise DivkerError(f"{what} would be {size:.3g}, above the limit of {limit:,}; {cure}.")
