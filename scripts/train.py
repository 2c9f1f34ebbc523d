"""The same as `windfuse train`. Settings are in conf/train.yaml."""

import sys

from windfuse_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
