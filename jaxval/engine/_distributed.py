"""One valuation shared among several processes, through JAX's distributed runtime."""

import io
import itertools
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxval._errors import InputError

# Seconds without a sign of life after which a process counts as lost, and the others stop with an error.
_HEARTBEAT_VARIABLE, _HEARTBEAT_SECONDS = "JAXVAL_HEARTBEAT_SECONDS", 60
_JOIN_VARIABLE, _JOIN_SECONDS = "JAXVAL_JOIN_SECONDS", 300
# A process that is slow but alive is waited for; the heartbeat finds one that is lost.
_PATIENCE_MS = 7 * 24 * 3600 * 1000

_exchanges = itertools.count()


@contextmanager
def joined(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> Iterator[bool]:
    """Join the job before any other use of JAX. Yields True in the one process that should write results.

    Every process runs the same code. Under Slurm, `processes` and `process_id` default to the task's own.
    """
    processes = _setting("SLURM_NTASKS") if processes is None else processes
    process_id = _setting("SLURM_PROCID") if process_id is None else process_id
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError("A distributed run needs --coordinator HOST:PORT, the address at which process 0 will listen.")
    if processes is None or process_id is None or not 0 <= process_id < processes:
        raise InputError("A distributed run needs --processes N, and a --process-id from 0 to N - 1, or else Slurm.")
    # Sums travel through the coordinator, so no other port is opened.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        # By default JAX would probe for clusters, and listen on every interface.
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        initialization_timeout=_setting(_JOIN_VARIABLE) or _JOIN_SECONDS,
        heartbeat_timeout_seconds=_setting(_HEARTBEAT_VARIABLE) or _HEARTBEAT_SECONDS,
    )
    try:
        yield process_id == 0
    except BaseException as error:
        # An orderly exit waits for the others, which may themselves be waiting for this process's sums.
        expected = isinstance(error, InputError)
        print(f"error: {error}" if expected else traceback.format_exc(), file=sys.stderr, flush=True)
        os._exit(2 if expected else 1)


def gather(share: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Every process's `share`, in the order of the processes. All must call this equally often."""
    if jax.process_count() == 1:
        return [share]
    # JAX's public collectives would open a port on every machine, and round float64 where that is switched off.
    from jax._src.distributed import global_state

    store: Any = global_state.client
    name, message = f"jaxval/{next(_exchanges)}", io.BytesIO()
    np.savez(message, allow_pickle=False, **share)
    store.key_value_set_bytes(f"{name}/{jax.process_index()}", message.getvalue())
    received = [store.blocking_key_value_get_bytes(f"{name}/{i}", _PATIENCE_MS) for i in range(jax.process_count())]
    store.wait_at_barrier(name, _PATIENCE_MS)
    store.key_value_delete(f"{name}/{jax.process_index()}")
    return [dict(np.load(io.BytesIO(content), allow_pickle=False)) for content in received]


def _setting(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    if text and not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, but is {text!r}.")
    return int(text) if text else None
