"""From files, DataFrames and arrays to training rows, and samples back to files."""

from divker_torch.data.dataset import Dataset

__all__ = ["Dataset"]
