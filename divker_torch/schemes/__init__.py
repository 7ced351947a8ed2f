"""Numerical schemes, and the one integrator through which every path is simulated."""

from divker_torch.schemes.base import SCHEMES, Move, Scheme
from divker_torch.schemes.euler import Euler
from divker_torch.schemes.expanded import ExpandedEuler
from divker_torch.schemes.integrator import Integrator
from divker_torch.schemes.split import Split

__all__ = ["SCHEMES", "Euler", "ExpandedEuler", "Integrator", "Move", "Scheme", "Split"]
