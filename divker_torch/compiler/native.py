"""A step as one small C function, for the CPU.

It takes a block of paths through the whole step while they are in the nearest cache, one path to each lane of a vector
register. It includes none of torch's headers, so it compiles in about a second, where `torch.compile` takes twenty.
"""

import ctypes
import math
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from divker_torch.compiler.elementary import elementary_functions
from divker_torch.compiler.lowering import Lowering, Operand, Value
from divker_torch.compiler.operations import LIBRARY, Unsupported
from divker_torch.compiler.scratch import scratch_places

_TYPES = {torch.float32: ("float", "int32_t", "##f", "FLT", 87), torch.float64: ("double", "int64_t", "", "DBL", 708)}
# They follow any flags in CC, and so undo those that would change the dialect or drop the checks for NaN.
_FLAGS = (
    "-x c -std=gnu11 -Werror=implicit-function-declaration -O2 -shared -fPIC -fno-fast-math "
    "-fno-unsafe-math-optimizations -fwrapv -fno-builtin -fno-math-errno -fno-trapping-math -fno-strict-aliasing "
    "-ffp-contract=fast"
)
_FASTEST = "-march=native -mprefer-vector-width=512 -fpeel-loops -fopenmp"
_TUNINGS = [_FASTEST, "-march=native -fopenmp", "-fopenmp-simd"] if sys.platform == "linux" else ["-fopenmp-simd"]
_WIDEST_BLOCK = 64  # paths; every block divides it
_CACHE = 48 * 2**10  # bytes; a block of paths is as wide as lets its scratch memory fit

_SOURCE = """
#include <float.h>
#include <stdint.h>
#include <stdlib.h>
typedef {real} real;
typedef {word} word;
typedef u{word} bits;
enum {{ W = {lanes} }};
typedef real vector __attribute__((vector_size({vector})));
enum {{ V = sizeof(vector) / sizeof(real) }};
#define F(name) name{suffix}
#define B(name) __builtin_##name{suffix}
#define LARGEST {limits}_MAX
#define LARGEST_EXPONENT {exponent}
#define LANES _Pragma("omp simd") for (int l = 0; l < W; l++)

#define INLINE static inline __attribute__((always_inline))
INLINE bits bits_of(real x) {{ union {{ real number; bits pattern; }} both = {{.number = x}}; return both.pattern; }}
INLINE real real_of(bits b) {{ union {{ real number; bits pattern; }} both = {{.pattern = b}}; return both.number; }}

/* With no branch, which would stop the loop from being vectorised. */
INLINE real pick(real condition, real a, real b) {{
    bits mask = -(bits)(condition != 0);
    return real_of((bits_of(a) & mask) | (bits_of(b) & ~mask));
}}
INLINE real most(real a, real b) {{ return pick(a <= b, b, pick(b != b, b, a)); }}
INLINE real least(real a, real b) {{ return pick(a >= b, b, pick(b != b, b, a)); }}

#if defined(__x86_64__) && !defined(__clang__) && __GLIBC_MINOR__ >= 35
#define VECTORISED __attribute__((simd("notinbranch"), const))
#else
#define VECTORISED __attribute__((const))
{elementary}
#endif
VECTORISED real F(pow)(real, real), F(atan2)(real, real), {library};

/* `from` is the address and two strides of an input. The last block repeats its last row. */
static void load(word (*s)[W], int64_t *from, int64_t row, int count, int size) {{
    for (int i = 0; i < size; i++) {{
        const word *p = (word *)from[0] + row * from[1] + i * from[2];
        __builtin_prefetch(p + 2 * W);
        if (from[1] == 1 && count == W) {{ LANES s[i][l] = p[l]; }}
        else for (int l = 0; l < W; l++) s[i][l] = p[(l < count ? l : count - 1) * from[1]];
    }}
}}
static inline void store(const real *s, real *p, int count) {{
    __builtin_prefetch(p + 2 * W, 1);
    if (count == W) {{ LANES p[l] = s[l]; }}
    else for (int l = 0; l < count; l++) p[l] = s[l];
}}

#ifdef _OPENMP
const int has_threads = 1;
#else
const int has_threads = 0;
#endif

int step(int64_t begin, int64_t end, int64_t rows, int threads,
         const real *restrict u, const int *restrict at, int64_t *in, real **out) {{
    int failed = 0;
    #pragma omp parallel num_threads(threads)
    {{
        real (*restrict s)[W] = aligned_alloc(64, {slots} * sizeof *s);
        if (s) {{ LANES s[0][l] = 0; }} else failed = 1;
        #pragma omp for schedule(static)
        for (int64_t row = begin; row < end; row += W) {{
            int count = rows - row < W ? rows - row : W;
            if (!s) continue;
{body}
        }}
        free(s);
    }}
    return failed;
}}
"""


class _Writer:
    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.tables = [np.zeros(1)]
        self.slot, self.slots = scratch_places(lowering)

    def source(self) -> str:
        lowering = self.lowering
        lines = []
        for k, value in enumerate(lowering.inputs):
            lines.append(f"load((void *)(s + {self.slot[value.first]}), in + {3 * k}, row, count, {value.size});")
        for loop in lowering.loops:
            lines += self._sum(loop[0]) if loop[0].terms else self._pointwise(loop)
        for k, output in enumerate(lowering.outputs):
            each = f"for (int i = 0; i < {len(output.places)}; i++)"
            lines.append(f"{each} store(s[{self._index(output)}], out[{k}] + i * rows + row, count);")
        real, word, suffix, limits, exponent = _TYPES[lowering.dtype]
        vector = {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)
        block = next((width for width in (256, 64) if width * self.slots < _CACHE), vector)
        return _SOURCE.format(
            **{"real": real, "word": word, "suffix": suffix, "limits": limits, "exponent": exponent},
            lanes=block // lowering.dtype.itemsize,
            vector=vector,
            slots=self.slots,
            elementary=elementary_functions(lowering.dtype),
            library=", ".join(f"F({name})(real)" for name in LIBRARY),
            body="\n".join(lines),
        )

    def _pointwise(self, loop: list[Value]) -> list[str]:
        lines = [f"for (int i = 0; i < {loop[0].size}; i++) {{ LANES {{"]
        for value in loop:
            kind = "word" if value.whole else "real"
            lines.append(
                f"{kind} v{value.first} = {value.form.format(*(self._read(value, o) for o in value.operands))};"
            )
            if value.stored:
                lines.append(f"(({kind} *)s[{self.slot[value.first]} + i])[l] = v{value.first};")
        return [*lines, "} }"]

    def _read(self, value: Value, operand: Operand | str) -> str:
        if isinstance(operand, str):
            return operand
        if operand.shared:
            return f"u[{self._index(operand)}]"
        if (owner := self.lowering.in_register(value, operand)) and owner.loop == value.loop:
            text = f"v{owner.first}"
        else:
            text = f"(({'word' if operand.whole else 'real'} *)s[{self._index(operand)}])[l]"
        return text if operand.whole == value.reads_whole else f"(({'word' if value.reads_whole else 'real'}){text})"

    def _sum(self, value: Value) -> list[str]:
        """Several entries at a time, so that no addition waits for the one before."""
        operands = [operand for operand in value.operands if isinstance(operand, Operand)]
        if any(operand.whole for operand in operands):
            raise Unsupported("it sums whole numbers")
        reads = [f"u[{self._index(o)}]" if o.shared else f"((vector *)s[{self._index(o)}])[v]" for o in operands]
        group = max(size for size in range(1, 9) if value.size % size == 0)
        each = f'_Pragma("GCC unroll 8") for (int j = 0; j < {group}; j++) {{ int i = first + j;'
        return [
            f"for (int v = 0; v < W / V; v++) for (int first = 0; first < {value.size}; first += {group}) {{",
            f"vector sum[{group}] = {{0}};",
            f"for (int k = 0; k < {value.terms}; k++) {each} sum[j] += {value.form.format(*reads)}; }}",
            f"{each} ((vector *)s[{self.slot[value.first]} + i])[v] = sum[j]; }} }}",
        ]

    def _index(self, operand: Operand) -> str:
        """Of entry i and term k."""
        places = operand.places if operand.shared else self.slot[operand.places]
        by_entry = places[:, 0]
        by_term = places[0] - places[0, 0]
        if (places == by_entry[:, None] + by_term).all():
            return self._along(by_entry, "i") + (f" + {self._along(by_term, 'k')}" if len(by_term) > 1 else "")
        return self._along(places.flatten(), f"(i * {places.shape[1]} + k)")

    def _along(self, places: np.ndarray, counter: str) -> str:
        stride = places[1] - places[0] if len(places) > 1 else 0
        if (np.diff(places) == stride).all():
            return f"{places[0]} + {stride} * {counter}"
        self.tables.append(places)
        return f"at[{sum(map(len, self.tables[:-1]))} + {counter}]"


class NativeStep:
    """The traced `module` for any number of rows. Its last `batched` arguments and its results are `(rows, ·)`."""

    work_a_thread = 2**16  # slots × paths, below which waking a thread costs more than it saves
    work_a_new_thread = 2**19  # and starting one

    def __init__(self, module: GraphModule, args: list[Tensor], batched: int) -> None:
        lowering = Lowering(module, args, batched)
        writer = _Writer(lowering)
        self.fixed = len(args) - batched
        self.kernel, self.has_threads = _compiled(writer.source(), _compiler())
        self.shared = _shared_part(module, lowering, self.fixed)
        self.tables = torch.from_numpy(np.concatenate(writer.tables).astype(np.int32))
        self.widths = [len(output.places) for output in lowering.outputs]
        self.work = lowering.values[-1].first
        self.Inputs = ctypes.c_int64 * (3 * batched)
        self.Outputs = ctypes.c_void_p * len(self.widths)

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        rows = inputs[-1].shape[0]
        u = self.shared(*inputs[: self.fixed])
        outputs = [u.new_empty_strided((rows, width), (1, rows)) for width in self.widths]
        stored = [x.resolve_neg() for x in inputs[self.fixed :]]  # a view may keep its sign apart from its memory
        described = self.Inputs(*[part for x in stored for part in (x.data_ptr(), *x.stride())])
        self._run(rows, u.data_ptr(), described, self.Outputs(*map(Tensor.data_ptr, outputs)))
        return tuple(outputs)

    def walker(self, fixed: Sequence[Sequence[Tensor]]) -> Callable[..., None]:
        """For a `Walk` whose steps have these first arguments. It calls no torch from one step to the next."""
        shared = [self.shared(*arguments) for arguments in fixed]

        def walk(blocks: Tensor, starts: np.ndarray, running: np.ndarray, noise: Iterable[Tensor]) -> None:
            places = starts[:-1, None] + np.arange(len(blocks)) * blocks.shape[1]
            addresses = blocks.data_ptr() + blocks.element_size() * places
            described = np.stack(np.broadcast_arrays(addresses, 1, running[:, None]), 2).reshape(len(running), -1)
            steps = zip(running[1:].tolist(), shared, described.tolist(), addresses[1:].tolist(), noise, strict=False)
            for rows, u, inputs, outputs, bits in steps:
                self._run(
                    rows, u.data_ptr(), self.Inputs(*inputs, bits.data_ptr(), *bits.stride()), self.Outputs(*outputs)
                )

        return walk

    def _run(self, rows: int, shared: int, inputs: Any, outputs: Any) -> None:
        def part(begin: int, end: int, threads: int = 1) -> None:
            if self.kernel(begin, end, rows, threads, shared, self.tables.data_ptr(), inputs, outputs):
                raise MemoryError

        work = rows * self.work
        threads = torch.get_num_threads() if work > 2 * self.work_a_thread else 1
        if self.has_threads:
            part(0, rows, threads)
        elif (threads := min(threads, work // self.work_a_new_thread)) < 2:
            part(0, rows)
        else:  # Apple's compiler has no OpenMP
            starts = range(0, rows, _WIDEST_BLOCK * math.ceil(rows / threads / _WIDEST_BLOCK))
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(part, starts, [*starts[1:], rows]))


def _shared_part(module: GraphModule, lowering: Lowering, fixed: int) -> Callable[..., Tensor]:
    """From the first `fixed` arguments to the array that all paths share."""
    if not lowering.shared:
        nothing = torch.zeros(0, dtype=lowering.dtype, device="cpu")
        return lambda *_: nothing
    graph = Graph()
    copies = {node: graph.placeholder(node.name) for node in module.graph.find_nodes(op="placeholder")[:fixed]}

    def copy(node: Node) -> Node:
        if node not in copies and node in lowering.constant:
            module.register_buffer(f"folded_{node.name}", lowering.env[node])
            copies[node] = graph.get_attr(f"folded_{node.name}")
        elif node not in copies:
            copies[node] = graph.node_copy(node, copy)
        return copies[node]

    def flat(node: Node) -> Node:
        part = graph.call_method("flatten", (copy(node),))
        return part if lowering.env[node].dtype == lowering.dtype else graph.call_method("to", (part, lowering.dtype))

    graph.output(graph.call_function(torch.cat, ([flat(node) for node in lowering.shared],)))
    return GraphModule(module, graph).forward


def _compiler() -> str:
    return os.environ.get("CXX") or os.environ.get("CC") or "cc"


@lru_cache(256)
def _compiled(source: str, compiler: str) -> tuple[Any, bool]:
    """The function, and whether it can start threads."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = str(Path(folder) / "step.so")
        program = shlex.split(compiler, posix=os.name != "nt")
        for tuning in _TUNINGS:
            command = [*program, *_FLAGS.split(), *tuning.split(), "-", "-o", path, "-lm"]
            if not (done := subprocess.run(command, input=source, capture_output=True, text=True)).returncode:
                library = ctypes.CDLL(path)
                library.step.argtypes = [*[ctypes.c_int64] * 3, ctypes.c_int, *[ctypes.c_void_p] * 4]
                return library.step, bool(ctypes.c_int.in_dll(library, "has_threads").value)
    raise OSError(f"{compiler} failed: {done.stderr.strip()}")
