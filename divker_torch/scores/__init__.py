"""The score samples ν: their step, the schedules for α, the estimator, and the check."""
