"""Writes random drifts as source code, and holds the fast routes to the plain step on them, with the safety net off.

The suite tries a few. For a larger sweep: python tests/random_programs.py FIRST_SEED LAST_SEED
"""

import random
import sys
from collections import Counter
from unittest import mock

import numpy as np
import torch
from truth import gen, normal

from divker_torch.compiler import acceleration, safety_net
from divker_torch.compiler.layout import with_layout
from divker_torch.systems.calculus import second_sweep

ROWS, DT = 70, 0.125
ROUTES = [["native", "traced"]] * 5 + [["traced"]]

# In these, {a} and {b} are real (B, M), {m} is a mask (B, M), {w} is a real (M,) that all rows share, {A} the same of
# shape (M, M), {i} and {j} are columns, and {k} is a number. Each line sets y.
FROM_STATES = [
    "y = {a} + {k} * {b}",
    "y = {a} * {b}.tanh()",
    "y = torch.add({a}, {b}, alpha={k}).sin()",
    "y = {a} / (2 + {b}.cos())",
    "y = (1 + {a} ** 2) ** {k}",
    "y = 2 ** {a}.tanh() - torch.lerp({a}, {b}, {k})",
    "y = torch.addcmul({a}, {b}.sin(), {w}, value={k}).sigmoid()",
    "y = {a}.clamp(-{k}, {k}) + {b}.clamp(max={k}) - {a}.relu()",
    "y = torch.maximum({a}, {w}) + {b}.abs()",
    "y = {a} * (t + {k}).sin()",
    "y = {a} * torch.tensor([t.cos()] * M)",
    # Views, strides and broadcasting.
    "y = {a}.roll({i}, 1) - {b}.flip(1)",
    "y = {a}.T.contiguous().T + {b}.T.reshape(M, -1).T",
    "y = torch.stack([{a}, {b}], 2).flatten(1)[:, 1::2]",
    "y = torch.cat([{a}[:, {i}:], {b}[:, :{i}]], 1)",
    "y = {a}[:, {i}, None].expand(-1, M) * {w}",
    "y = ({a}[:, :, None] * {b}[:, None].tanh()).diagonal(0, 1, 2)",
    "y = ({a}[:, :, None] - {b}[:, None]).sin().triu({i} - 1).sum(1)",
    "y = {a}.repeat(1, 2).view(-1, 2, M).mean(1) + {b}.sum(1, keepdim=True)",
    "y = torch.nn.functional.pad({a}, (1, 0))[:, :-1]",
    "y = torch.nn.functional.pad({a}, (0, 1), value={k})[:, 1:]",
    "y = torch.stack({a}.unbind(1)[::-1], 1) + {b}.split(1, 1)[{j}]",
    "y = torch.diag_embed({a}).sum(2) + {b}.softmax(1)",
    "y = {a}.cumsum(1) / M",
    "y = {a} @ {A}",
    "y = torch.einsum('bi,ji->bj', {a}, {A}) + {w}",
    # Indexing.
    "y = {a}[:, p.index]",
    "y = {a}.index_select(1, p.index.flip(0)) * {w}[p.index]",
    "y = {a}[:, [{i}] + [{j}] * (M - 1)]",
    "y = {a}[:, torch.from_numpy(p.positions)]",
    "y = {a}[:, {w}.argsort()]",
    "y = {a}.gather(1, p.index.expand(x.shape[0], -1))",
    "y = {a}.index_copy(1, torch.tensor([{i}]), {b}[:, :1])",
    "y = {a}.index_add(1, p.index, {b})",
    "y = {a} * {w}[label[:, 0] % M, None]",
    # Whole numbers and truth values.
    "y = torch.where({m}, {a}, {b})",
    "y = {a}.masked_fill({m}, {k})",
    "y = {a} * {m} + {m}.to(x.dtype)",
    "y = {a} + {m}.sum(1, keepdim=True)",
    "y = {a} + {m}.sum(1, keepdim=True, dtype=c.dtype)",
    "y = {a} + {m}.any(1, keepdim=True)",
    "y = {a} * ({m}.to(label.dtype) * 3 - label)",
    "y = {a} * torch.where({m}, label, 2 - label)",
    "y = torch.cat([label, {a}], 1)[:, :M]",
    "y = torch.cat([{a}, {m}], 1)[:, 1 : M + 1]",
    "y = {a} + label / 2 + label // 2 + label % 2",
    "y = {a} * ((label + 2**24) - 2**24 + (label + 2**24 > 2**24))",
    "y = {a} + ((label << 1 | 1) & 5) - (label >> 1) + (-label).abs()",
    "y = {a} + label * p.index + label.clamp(max=1)",
    "y = {a} + (3 * c).to(label.dtype) + (3 * c).floor()",
    "y = ({a}.double() * {w}.double()).to(x.dtype) + {b}.float().to(x.dtype) * 0",
    # Edits in place.
    "y = {a}.clone(); y[:, {i}] = {b}[:, {j}]",
    "y = {a} + 0; y[:, {i}] += {b}[:, {j}].sin()",
    "y = {a} * 1; view = y[:, {i}:]; view *= {k}",
    "y = {a}.clone(); y.T[{i}].sub_({k}); y.view(-1).mul_({k})",
    "y = {a}.clone(); other = {a}.clone(); other *= {k}; y = y + other",
    "y = {a}.clone(); before = y[:, {i}]; y += {b}; y = y * before[:, None].tanh()",
    "y = torch.empty_like(x); y[:, :{i}] = {a}[:, :{i}]; y[:, {i}:] = {k}; y = y + {b}",
    "y = x.new_zeros(x.shape); y[:, {i}] = t; y[:, {j}] = {a}[:, {i}]",
    "y = {a}.clone(); y[:, {i}] = label[:, 0]; y[:, ::2] *= {k}",
    "y = {a}.clone(); y[{m}] = {k}",
    "y = {a}.clone(); y[:, p.index[:1]] = {b}[:, :1]",
    "y = {a}.clone(); y[:, {j}].zero_(); y[:, {i}].fill_({k}); y.clamp_(max=2)",
]
MASKS = [
    "y = {a} > {k}",
    "y = (c > {k}).expand_as(x)",
    "y = (label == 1).expand_as(x)",
    "y = ({a} < {w}) & (label > 0)",
    "y = ~{m} | ({b} <= c)",
    "y = {m} ^ p.mask",
    "y = {m} * (t > DT / 2) + p.mask",
]
VECTORS = [
    "y = {w} * p.number",
    "y = torch.as_tensor(p.array)",
    "y = torch.from_numpy(p.array[:1]) + {w}",
    "y = torch.tensor(p.values, dtype=x.dtype)",
    "y = {w}.clone(); other = {w}.clone(); other *= {k}; y = y - other / 2",
    "y = {w}.clone(); y[{i}] = t",
    "y = {w}.clone(); y[{i}:].mul_({k})",
    "y = torch.ones(M, dtype=x.dtype); y[{i}] += {w}[{j}]",
    "y = torch.tensor(p.values, dtype=x.dtype); y[{i}] *= {k}",
    "y = {A}[{i}] + {A}.diagonal()",
    "y = p.complex.conj().imag",
    "y = p.index.to(x.dtype) / M + p.mask",
    "y = p.layer({w})",
]
MATRICES = [
    "y = {A}.T",
    "y = {A}.clone(); y.diagonal().sub_({k})",
    "y = {A}.clone(); y[{i}, {j}] += {k}",
    "y = {A}.clone(); y[{i}].mul_({k}); y.T[{j}].zero_()",
    "y = torch.eye(M, dtype=x.dtype); y[:, {i}] = {w}",
    "y = {w}[:, None] * {w}",
]
CHANGES = [
    "p.vector.mul_(0.7); p.matrix[0].add_(0.3)",
    "p.vector = p.vector.flip(0); p.matrix = p.matrix.T",
    "p.vector.data = p.vector + 0.4",
    "p.index.copy_(p.index.roll(1)); p.mask.logical_not_()",
    "p.index = (p.index + 1) % M",
    "p.array += 0.4; p.positions[:] = p.positions[::-1].copy()",
    "first = p.array.copy(); p.array += 0.4; p.array = first",
    "first = p.index.clone(); p.index.zero_(); p.index = first",
    "p.number += 0.25; p.values[0] -= 0.5",
    "p.complex.mul_(1j); p.layer.weight.data.mul_(0.5)",
]


class Parameters:
    def __init__(self, M, dtype):
        self.vector, self.matrix = normal(2 * M, seed=4, dtype=dtype)[::2], normal(M, M, seed=5, dtype=dtype) / M
        self.index, self.mask = torch.randint(M, (M,), generator=gen(6)), torch.arange(M) % 2 == 0
        self.array, self.positions = normal(M, seed=7, dtype=dtype).numpy().copy(), np.arange(M)
        self.number, self.values = 0.75, normal(M, seed=8).tolist()
        self.complex = torch.complex(normal(M, seed=9, dtype=dtype), normal(M, seed=10, dtype=dtype))
        self.layer = torch.nn.Linear(M, M, dtype=dtype)


def source(rng, M):
    """Of `drift(t, x, context)`. Each value goes into the result, so that none is dead."""
    names = {"a": ["x"], "m": ["m"], "w": ["p.vector"], "A": ["p.matrix"]}
    lines, kinds = ["c, label = context.to(x.dtype) / 2, whole(context)", "m = (c > 0.3).expand_as(x)"], []
    for kind, templates in (("w", VECTORS), ("A", MATRICES), ("m", MASKS)):
        kinds += [(kind, templates)] * rng.randrange(2)
    for n, (kind, templates) in enumerate(kinds + [("a", FROM_STATES)] * rng.randint(1, 4)):
        fields = {key: known[-1] for key, known in names.items()} | {"b": rng.choice(names["a"])}
        numbers = {"i": rng.randrange(M), "j": rng.randrange(M), "k": rng.choice([0.25, 0.5, 0.7, 1, 1.5])}
        lines.append(rng.choice(templates).format(**fields, **numbers) + f"; {kind}{n} = y")
        names[kind].append(f"{kind}{n}")
    lines.append(
        "return {a}.sin() + (x @ {A}) * {w} * (1 + {m}.to(x.dtype))".format(**{k: v[-1] for k, v in names.items()})
    )
    return "def drift(t, x, context):\n    " + "\n    ".join(lines)


def check(seed, routes=None):
    """Returns the fastest route that the program took."""
    rng = random.Random(seed)
    M, (dtype, word) = rng.randint(2, 4), rng.choice([(torch.float32, torch.int32), (torch.float64, torch.int64)])
    text, changes = source(rng, M), ["", *rng.sample(CHANGES, 2)]
    torch.manual_seed(seed)
    scope = {"torch": torch, "p": Parameters(M, dtype), "M": M, "DT": DT, "whole": lambda context: context.to(word)}
    exec(text, scope)
    # Sorted, so that the first rows are unlike the others.
    context = (torch.arange(ROWS)[:, None] * 3 // ROWS).to(rng.choice([dtype, word]))
    x0 = normal(ROWS, 2 * M, dtype=dtype)
    x0 = rng.choice([x0[:, :M], x0[:, ::2], x0.T.contiguous().T[:, M:], torch.complex(x0, x0).conj().imag[:, :M]])
    drift, weights = scope["drift"], normal(ROWS, M, seed=2, dtype=dtype)

    def step(t, x, w, context):
        """The drift and its first two derivatives, as a step of the estimator takes them."""
        return drift(t, x, context), second_sweep(lambda y: drift(t, y, context), x, w, w.cos(), w.sin())

    # The step is built from other arguments than it is then given.
    example = [torch.tensor(0.0, dtype=dtype), x0[:9] * 0, weights[:9], context[:9]]
    arguments = [torch.tensor(DT, dtype=dtype), x0, weights, context]
    accelerate = acceleration.Accelerator(
        seed, traceable=True, policy=acceleration.CompilePolicy.of(True), column_major=False
    )
    with (
        mock.patch.object(safety_net, "agrees", return_value=True),
        mock.patch.object(acceleration, "_cache", {}),
        mock.patch.object(acceleration.CompilePolicy, "routes", return_value=routes or rng.choice(ROUTES)),
        torch.no_grad(),
    ):
        for change in changes:
            exec(change, scope)
            net, plain = accelerate(step, example, 3, acceleration.Workload(1, 1)), with_layout(step, 3)(*arguments)
            if net is None:
                return "plain"
            fast = net.fast(*arguments)
            built = [name for known in acceleration._cache.values() for name, f in known.items() if callable(f)]
            taken = min(built)
            slack = 0 if taken == "traced" else 1e-10 if dtype == torch.float64 else 1e-4
            story = f"seed {seed}, {dtype}, {taken}, after {change!r}:\n{text}"
            torch.testing.assert_close(fast, plain, rtol=slack, atol=slack, msg=lambda m, s=story: f"{s}\n{m}")
    return taken


if __name__ == "__main__":
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            tally[check(seed)] += 1
        except AssertionError as error:
            tally["MISMATCH"] += 1
            print(error, flush=True)
        except Exception as error:
            tally["FAILED"] += 1
            print(f"seed {seed}: {error!r:.400}", flush=True)
    print(dict(tally))
    sys.exit(bool(tally["MISMATCH"] or tally["FAILED"]))
