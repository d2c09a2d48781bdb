"""`make kernels`: compile every Triton configuration for four architectures, without a GPU.

The kernels go through the real launcher, so they are specialised as they would be on a GPU. Each
must fit in shared memory and use tensor cores where it should, and a second launch with another
mask, length, layout and scale must compile nothing. It prints what each one needs.
"""

import itertools
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

os.environ.pop("TRITON_INTERPRET", None)
os.environ["TRITON_DISABLE_LINE_INFO"] = "1"

import torch
import triton
from triton.backends.compiler import GPUTarget

import gzattn
from gzattn.attention.call import Backward, Call
from gzattn.attention.clusters.problem import problems
from gzattn.attention.clusters.settings import Clustering
from gzattn.attention.triton import launch, launch_clusters, tiles

SHARED = {75: 65_536, 80: 166_912, 86: 101_376, 90: 232_448}  # bytes that one program may use
TILED = ("forward", "grad_queries", "grad_keys")
DECODING = ("rank", "look", "read", "merge")


class Driver:
    """All that Triton asks of a GPU in order to compile."""

    def __init__(self, architecture):
        self.get_current_device = lambda: architecture
        self.get_current_stream = lambda _: 0
        self.get_current_target = lambda: GPUTarget("cuda", architecture, 32)


def configurations():
    choices = itertools.product(SHARED, tiles.DTYPES, tiles.WIDTHS, range(1, 257))
    found = dict.fromkeys((choice[0], tiles.configure(*choice)) for choice in choices)
    return [pair for pair in found if isinstance(pair[1], tiles.Config)]


def compiled(architecture, config, q, k, mask, scale):
    """The kernels of a forward pass, a backward pass and clusters, by name."""
    kernels = {}

    def build(kernel, grid, *arguments, **options):
        kernels[kernel.__name__] = kernel.warmup(*arguments, grid=grid, **options)

    launch.start = build
    out, stats = torch.empty_like(q), torch.empty(*q.shape[:3], 2)
    call = Call(q, k, k, mask.layout, scale)
    launch.forward(config, call, out, stats)
    launch.backward(config, call, Backward(out, stats, q, None), out)
    if config == tiles.configure(architecture, config.dtype, config.width, tiles.SMALL_BLOCK):
        clustering = Clustering(True, 0, 4 * mask.block_size, 0.1)
        window = gzattn.build_mask(bytes(mask.length), "local", 1, block_size=mask.block_size)
        call = call._replace(mask=window.layout, clustering=clustering).prepared()
        ((_, problem),) = problems(call)
        launch_clusters.forward(config, problem, out, stats[..., 0], None)
        step = (clustering, mask.block_size, problem.pages, {"window": 1, "scale": scale})
        launch_clusters.attend_pages(q[:, :, :1], k, k, out[:, :, :1], *step)
    return kernels


def spilled(kernel):
    """Bytes of stack per thread, which only spilled registers use."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        return int(re.search(r"STACK:(\d+)", subprocess.check_output(command, text=True))[1])


def examine(job):
    """A row of the table, and the faults."""
    architecture, config = job
    triton.runtime.driver.set_active(Driver(architecture))
    q = torch.empty(1, 1, 128, config.width, dtype=config.dtype)
    kernels = compiled(architecture, config, q, q, gzattn.build_mask(bytes(128), "local", 1), 1)
    q = torch.empty(3, 77, 16, config.width - 5, dtype=config.dtype).transpose(1, 2)
    k = torch.empty(3, 4, 301, config.width - 5, dtype=config.dtype)
    mask = gzattn.build_mask([bytes(301)] * 3, "lz", 16, block_size=17)
    again = compiled(architecture, config, q, k, mask, 0.3)

    dtype = str(config.dtype).removeprefix("torch.")
    faults = []
    for name, kernel in kernels.items():
        narrow = architecture >= 80 and config.dtype != torch.float32
        cores, estimates = narrow and name not in DECODING, narrow and name == "prefill"
        ptx = kernel.asm["ptx"]
        rules = {
            "was compiled again for other inputs": again[name] is kernel,
            "does not fit in shared memory": kernel.metadata.shared <= SHARED[architecture],
            "uses no tensor cores": not cores or re.search(r"mma\.sync|wgmma\.mma_async", ptx),
            "does not load ahead": not (narrow and name in TILED)
            or re.search(r"cp\.async\.cg", ptx),
            "rounds to TF32": estimates or ".tf32" not in ptx,
        }
        where = f"{name} for sm{architecture} in {config}"
        faults += [f"{where} {fault}" for fault, holds in rules.items() if not holds]
    cells = [f"sm{architecture}", dtype, config.width, config.forward.rows]
    for names in (*zip(TILED, strict=True), ["prefill"], DECODING):
        own = [kernels[name] for name in names if name in kernels]
        shared = max((kernel.metadata.shared for kernel in own), default=0)
        cells.append(f"{shared:,} / {max(map(spilled, own))}" if own else "")
    return cells, faults


def main():
    print("Bytes of shared memory per program / bytes spilled per thread\n")
    print(
        "| GPU | type | width | rows | forward | gradient of q | of k and v | prefill | decoding |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    faults = []
    with ProcessPoolExecutor(min(len(os.sched_getaffinity(0)), 8)) as pool:
        for cells, found in pool.map(examine, configurations()):
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            faults += found
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
