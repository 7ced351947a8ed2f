import pytest
import torch
from truth import normal

from divker_torch.diffusion.preconditioning.moments import Gaussian, covariance_root, inverse_root
from divker_torch.diffusion.preconditioning.preconditioner import Preconditioner
from divker_torch.systems.noise import General

F64 = torch.float64


@pytest.mark.parametrize(("channels", "by_noise"), [(3, True), (3, False), (1, False)])
def test_the_output_and_the_score_determine_each_other(channels, by_noise):
    x, score, reference = normal(3, 5, 3, dtype=F64)
    sigma, W = normal(5, 3, channels, dtype=F64), torch.eye(3) + normal(3, 3, dtype=F64).tril(-1)
    frame = Preconditioner(x, x[:, 0], W, General(), sigma, by_noise).around(reference)
    torch.testing.assert_close(frame.score(torch.zeros_like(x)), reference)
    torch.testing.assert_close(frame.score(frame.output(score)), score)
    torch.testing.assert_close(frame.along_noise(frame.output(score)), (sigma * score[..., None]).sum(1))


def test_a_fitted_gaussian_has_the_score_of_the_rows_moments():
    x = normal(200, 3, dtype=F64).cumsum(1)
    fitted = Gaussian(x.mean(0), inverse_root(covariance_root(x, 0.0)))
    torch.testing.assert_close(fitted.score(x), (x.mean(0) - x) @ x.T.cov().inverse())
