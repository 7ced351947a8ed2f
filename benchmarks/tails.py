"""The tails of samples of correlated Student-t data.

python benchmarks/tails.py
"""

import itertools

import torch

import divker_torch as dk

ROWS, LEVELS = 100_000, torch.tensor([0.5, 0.99, 0.999])


def draw(n: int, df: float, M: int, correlation: float) -> torch.Tensor:
    root = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(M))
    return torch.randn(n, M) @ root.T * (df / torch.distributions.Chi2(df).sample((n, 1))).sqrt()


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| degrees of freedom | columns | correlation | process | median | 99% | 99.9% |\n" + "|---" * 7 + "|")
    for law, joint in itertools.product(((3.0, 6, 0.8), (5.0, 8, 0.5)), (False, True)):
        model = dk.fit(draw(ROWS, *law), dk.processes.StudentT(joint=joint), progress=False)
        ours, true = (rows.norm(dim=1).quantile(LEVELS) for rows in (model.sample(ROWS), draw(10 * ROWS, *law)))
        cells = (*law, "student_t" if joint else "student_t_diagonal", *(f"{ratio:.2f}" for ratio in ours / true))
        print("|", *(f"{cell} |" for cell in cells), flush=True)
