"""The kernels under which paths keep their precision, and coefficients have second derivatives."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


class _ProcessWide:
    """A setting that all threads share. So the first one in sets it, and the last one out restores it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self.setting = setting
        self.lock = threading.Lock()
        self.stack = ExitStack()
        self.users = 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.setting())
            self.users += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


@contextmanager
def _whole_float32() -> Iterator[None]:
    """No TF32 or bfloat16 within products and convolutions."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        try:
            products, convolutions = torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32
        except RuntimeError:  # the user has set `fp32_precision`, which torch does not let us mix with those flags
            for kind in backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv:
                stack.callback(setattr, kind, "fp32_precision", kind.fp32_precision)
                kind.fp32_precision = "ieee"
        else:
            if products != "highest":
                stack.callback(torch.set_float32_matmul_precision, products)
                torch.set_float32_matmul_precision("highest")
            if torch.cuda.is_available():
                stack.callback(setattr, backends.cudnn, "allow_tf32", convolutions)
                backends.cudnn.allow_tf32 = False
        yield


_float32 = _ProcessWide(_whole_float32)
_attention = _ProcessWide(partial(sdpa_kernel, SDPBackend.MATH))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with _float32, torch.autocast(device.type, enabled=False):
        yield


@contextmanager
def differentiable_kernels(device: torch.device) -> Iterator[None]:
    """Full precision, and the attention kernel that has a second derivative."""
    with _attention, full_precision(device):
        yield
