"""Check a device against the CPU, then print its speed and memory, as a report to paste.

It needs only torch, numpy, safetensors and tqdm, and ends with an error on any mismatch.
"""

import argparse
import platform
import sys
from collections.abc import Sequence

import torch

from windfuse_torch import __version__
from windfuse_torch.benchmark import agreement, throughput
from windfuse_torch.benchmark.timing import Setup
from windfuse_torch.devices import device_name, explained_out_of_memory, resolve_device
from windfuse_torch.errors import WindFuseError
from windfuse_torch.reporting.tables import format_table
from windfuse_torch.sparse import operators, steps

_GPU_BATCH = 64
_BATCH_GIGABYTES = 0.15  # For each clip of the printed algorithm, with room to spare.


def _kernel_states(device: torch.device) -> dict[str, bool]:
    """Return whether each kernel passed its trial, if the device is to run them."""
    like = torch.empty(0, device=device)
    fused = (steps.admm_step, steps.fista_step, steps.split_step)
    expected = operators.runs_kernels(like)
    return {each.name: each.usable.get(like.device, False) for each in fused if expected}


def check(device: torch.device, quick: bool) -> list[str]:
    """Print the report, and return the names of what does not match."""
    threads = torch.get_num_threads()
    print(f"windfuse {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{device_name(device)}, {platform.system()}, {threads} threads on the host")
    found = list(agreement.comparisons(device, 0.5 if quick else 1.5))
    table = [["against the CPU in float64", "dB", "least", ""]]
    for each in found:
        verdict = "ok" if each.passed else "MISMATCH"
        table.append([each.name, f"{each.decibels:.0f}", f"{each.least:.0f}", verdict])
    kernels = _kernel_states(device)
    table += [
        [f"kernel {name}", "", "", "ok" if ok else "MISMATCH"] for name, ok in kernels.items()
    ]
    print(f"\n{format_table(table)}", flush=True)

    batches = [1]
    if device.type == "cuda":
        free = torch.cuda.mem_get_info(device)[0] / 1e9
        batches.append(max(2, min(_GPU_BATCH, int(free / _BATCH_GIGABYTES))))
    setup = Setup(device, threads, quick=quick)
    with torch.no_grad():
        for section in (throughput.coding, throughput.methods):
            for batch in batches:
                print(f"\n{format_table(section(setup, batch))}", flush=True)
    return [row[0] for row in table if row[-1] == "MISMATCH"]


def main(arguments: Sequence[str]) -> str | None:
    """Run the check, and return its one-line error, if any."""
    parser = argparse.ArgumentParser("python -m windfuse_torch.benchmark", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--quick", action="store_true", help="tiny problems, to see that it runs")
    args = parser.parse_args(arguments)
    try:
        with explained_out_of_memory():
            mismatches = check(resolve_device(args.device), args.quick)
    except WindFuseError as error:
        return f"windfuse: error: {error}"
    return f"windfuse: error: these do not match: {'; '.join(mismatches)}" if mismatches else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
