"""The same as `windfuse sweep`. Settings are in conf/sweep.yaml."""

import sys

from windfuse_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
