"""Forward processes, each with a known prior."""

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.brownian import Brownian, Jacobi, Reflected, Simplex, Spherical, Torus
from divker_torch.diffusion.processes.custom import Custom
from divker_torch.diffusion.processes.geometric import Geometric
from divker_torch.diffusion.processes.langevin import Langevin
from divker_torch.diffusion.processes.mixture import Mixture
from divker_torch.diffusion.processes.sinh import Sinh
from divker_torch.diffusion.processes.student_t import StudentT
from divker_torch.diffusion.processes.underdamped import Underdamped
from divker_torch.diffusion.processes.ve import VE
from divker_torch.diffusion.processes.vp import VP

__all__ = [
    "VE",
    "VP",
    "Brownian",
    "Custom",
    "ForwardProcess",
    "Geometric",
    "Jacobi",
    "Langevin",
    "Mixture",
    "Reflected",
    "Simplex",
    "Sinh",
    "Spherical",
    "StudentT",
    "Torus",
    "Underdamped",
]
