"""Real processes under torchrun, on the loopback interface."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.support.microscopes import beads, write_zarr

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses a named pipe and a shell")

FLAGS = ["--gaussian", "1", "--prior", "tv", "--device", "cpu", "--batch-size", "1"]
WORKER = ["-m", "torchfej", "deblur", "in", "-o", "out", *FLAGS]
PATIENCE = 180


@pytest.fixture
def expected(deblur, photo):
    """Fill a folder, and give what a single process makes of it."""
    for number in range(8):
        photo(f"in/{number}.png", seed=number)
    deblur("in", "-o", "single", *FLAGS)
    return contents("single")


@pytest.fixture
def torchrun():
    started = []

    def start(port, *arguments):
        address = ["--master-addr", "127.0.0.1", "--master-port", str(port)]
        command = [sys.executable, "-m", "torch.distributed.run", *address, *arguments]
        loopback = "lo0" if sys.platform == "darwin" else "lo"
        environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
        started.append(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.terminate()  # torchrun passes this on to its workers
        process.wait(PATIENCE)


def contents(folder):
    return {path.name: np.asarray(Image.open(path)).tolist() for path in Path(folder).glob("*.png")}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def node(rank):
    return ["--nnodes", "2", "--node-rank", str(rank)]


@pytest.mark.slow
def test_two_processes_equal_one_and_give_one_summary(expected, torchrun, report):
    Path("in/0bad.png").touch()  # the second worker's
    run = torchrun(free_port(), "--nproc-per-node", "2", *WORKER)
    lines = run.communicate(timeout=PATIENCE)[0].splitlines()
    assert contents("out") == expected
    assert run.returncode == 1
    assert len(lines) == 8 + 1
    assert lines[-1].startswith("8 restored, 1 failed")
    assert len(report()) == 9


@pytest.mark.slow
def test_two_nodes_complete_the_folder_after_a_worker_was_killed(expected, torchrun, report):
    # The second worker's last file is a pipe, at which it waits to be killed.
    last = Path("in/7.png").rename("7.png")
    os.mkfifo("in/7.png")
    Path("leave-pid.sh").write_text('echo $$ > pid; exec "$@"')
    port = free_port()
    leader = torchrun(port, *node(0), *WORKER)
    torchrun(port, *node(1), "--no-python", "sh", "leave-pid.sh", sys.executable, *WORKER)
    assert any(line.startswith("in/1.png") for line in leader.stdout)
    os.kill(int(Path("pid").read_text()), signal.SIGKILL)
    assert leader.wait(PATIENCE) == 1
    assert "--resume" in report()[7]["notes"]
    whole = contents("out")
    assert {"0.png", "1.png", "6.png"} <= whole.keys()
    assert whole.items() < expected.items()

    last.replace("in/7.png")
    Path("out/0.png").unlink()  # so that both have work
    port = free_port()
    nodes = [torchrun(port, *node(rank), *WORKER, "--resume") for rank in (0, 1)]
    printed = [each.communicate(timeout=PATIENCE)[0] for each in nodes]
    assert [each.returncode for each in nodes] == [0, 0]
    assert contents("out") == expected
    assert [row["skipped"] for row in report()[:3]] == ["no", "yes", "yes"]
    assert "already done" in printed[0]
    assert printed[1] == ""


@pytest.mark.slow
def test_two_processes_share_the_blocks_of_one_file(deblur, torchrun):
    Path("in").mkdir()
    write_zarr("in/a.zarr", beads((2, 24, 150)), "0.4")
    deblur("in", "-o", "single", *FLAGS, "--tile", 64)
    run = torchrun(free_port(), "--nproc-per-node", "2", *WORKER, "--tile", "64")
    assert "1 restored" in run.communicate(timeout=PATIENCE)[0]
    assert np.array_equal(*(tifffile.imread(f"{each}/a.ome.tif") for each in ("out", "single")))
