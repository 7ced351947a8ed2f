"""Forward processes, each with a known prior."""

from divker_torch.generative.gaussian import VE, VP, Geometric, Sinh
from divker_torch.generative.mixture import Mixture
from divker_torch.generative.process import ForwardProcess
from divker_torch.generative.student import StudentT
from divker_torch.generative.user_defined import Custom, Langevin

__all__ = ["VE", "VP", "Custom", "ForwardProcess", "Geometric", "Langevin", "Mixture", "Sinh", "StudentT"]
