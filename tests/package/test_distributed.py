"""Two processes on this machine's loopback address."""

import json
import os
import socket
import subprocess
import sys

import pytest

import jaxval

SETTINGS = {"valuation.paths": 5000}
pytestmark = pytest.mark.filterwarnings("ignore::jaxval.JaxvalWarning")

# Process 1 joins, and dies once it has its first chunk of work.
DOOMED = """
import os, sys
import jaxval.engine._stream as stream
stream.report_progress = lambda *_: os._exit(9)
from jaxval._cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture
def launch(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # gRPC would send even loopback traffic to a configured proxy.
    environment = {name: text for name, text in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAXVAL_CACHE_DIR": str(tmp_path / "cache"), "JAXVAL_HEARTBEAT_SECONDS": "20"}
    started = []

    def launch(number, *more, program=("-m", "jaxval")):
        settings = [word for key, value in SETTINGS.items() for word in ("--set", f"{key}={value}")]
        cluster = ["--distributed", "--coordinator", address, "--processes", "2", "--process-id", str(number)]
        command = [*program, "run", "ppa", *settings, *more, *cluster, "--json", "--out", str(tmp_path / str(number))]
        # Unequal machines: the paths must still each be valued once.
        devices = {"JAX_NUM_CPU_DEVICES": str(number + 1)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, *command], env=environment | devices, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one_and_only_the_first_writes(launch, tmp_path):
    first, second = launch(0), launch(1)
    (output, errors), (silence, _) = (process.communicate(timeout=400) for process in (first, second))
    assert (first.returncode, second.returncode) == (0, 0), errors
    shared, alone = json.loads(output), jaxval.run("ppa", SETTINGS).to_dict()
    assert alone["value"]["stderr"] > 0
    assert shared["value"] == pytest.approx(alone["value"], rel=1e-12)
    assert shared["distribution"] == alone["distribution"]
    assert silence == ""
    assert (tmp_path / "0/result.json").exists() and not (tmp_path / "1").exists()


@pytest.mark.slow
def test_a_lost_worker_ends_the_run_with_an_error_and_no_result(launch, tmp_path):
    first, second = launch(0), launch(1, program=("-c", DOOMED))
    output, errors = first.communicate(timeout=400)
    assert second.wait(timeout=10) == 9
    assert first.returncode != 0 and "heartbeat" in errors
    assert output == "" and not (tmp_path / "0/result.json").exists()


@pytest.mark.parametrize("cluster", [(None, 2, 0), ("127.0.0.1", 2, 0), ("127.0.0.1:5000", 2, 2)])
def test_an_incomplete_description_of_the_job_is_refused(cluster):
    from jaxval.engine._distributed import joined

    with pytest.raises(jaxval.InputError, match="distributed run needs"), joined(*cluster):
        pass
