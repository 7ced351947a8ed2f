"""The kernels under which coefficients have second derivatives."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

# The choice of attention kernel is process-wide, so the first thread in sets it and the last one out restores it.
_lock, _attention, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def differentiable_kernels(device: torch.device) -> Iterator[None]:
    """Full precision, and the attention kernel that has a second derivative."""
    global _users
    with _lock:
        if not _users:
            _attention.enter_context(sdpa_kernel(SDPBackend.MATH))
        _users += 1
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _attention.close()
