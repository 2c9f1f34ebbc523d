"""Cross-compile a network for a Cortex-M7, run it in QEMU, and print what it needs.

apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
python scripts/run_cortex_m7.py [MODEL]    # by default, small
"""

import sys

from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.benchmark.cortex_m7 import on_cortex_m7
from windfuse_torch.reporting.tables import format_table

if __name__ == "__main__":
    try:
        print(
            format_table(on_cortex_m7(WindFuse.from_pretrained(sys.argv[1:] or "small", "learned")))
        )
    except WindFuseError as error:
        sys.exit(str(error))
