"""How ν travels: the formulas, α schedules, solvers, the augmented SDE and diagnostics."""
