"""Numerical schemes, and the one integrator through which every path is simulated."""

from divker_torch.solvers.schemes.base import SCHEMES, Move, Scheme
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.solvers.schemes.expanded import ExpandedEuler
from divker_torch.solvers.schemes.integrator import Integrator
from divker_torch.solvers.schemes.split import Split

__all__ = ["SCHEMES", "Euler", "ExpandedEuler", "Integrator", "Move", "Scheme", "Split"]
