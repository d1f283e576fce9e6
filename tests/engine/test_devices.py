"""Chunks on an accelerator, whose memory is a stand-in here."""

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxval.engine import _devices


@given(st.integers(65, 10**9), st.integers(100, 10**6), st.integers(10**9, 10**11))
def test_an_accelerator_takes_all_the_paths_that_fit(paths, bytes_a_path, free):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(_devices, "free_bytes", lambda: free)
        chunk = _devices.chunk_size(2064, paths, lambda chunk: chunk * bytes_a_path)
    assert chunk * bytes_a_path <= 0.6 * free * (1 + 1e-9) and chunk % 2 == 0
    assert 2 * chunk * bytes_a_path > 0.6 * free or chunk * jax.device_count() >= paths or chunk == 2**20
