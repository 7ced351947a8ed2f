"""Whole paths: the estimator, its solvers, the augmented SDE and maps."""
