"""Readers and data sets. pandas and scikit-learn are imported where they are used, to keep the package light."""

from divker_torch.data.dataset import Dataset

__all__ = ["Dataset"]
