"""The same as `windfuse train-network`. Settings are in conf/train_network.yaml."""

import sys

from windfuse_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train-network", *sys.argv[1:]]))
