import pytest
import torch

import divker_torch as dk


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        (dk.networks.MLP, (3,), {}),
        (dk.networks.MLP, (2,), {"edges": [[-0.5, 0.5], []], "clock": [4.0, 2.5]}),
        (dk.networks.UNet, (2, 7, 5), {}),
    ],
)
def test_a_new_network_adds_nothing_and_then_treats_each_row_on_its_own(kind, shape, options):
    network, inputs = kind(shape, 2, **options), (torch.rand(4), torch.randn(4, *shape), torch.tensor([0, 1, 2, 0]))
    torch.testing.assert_close(network(*inputs), torch.zeros(4, *shape))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    network, inputs = network.double(), (inputs[0].double(), inputs[1].double(), inputs[2])  # rounding varies by batch
    torch.testing.assert_close(network(*inputs)[1:3], network(*(part[1:3] for part in inputs)))
    assert not torch.allclose(network(*inputs), network(*inputs[:2], inputs[2].flip(0)))
