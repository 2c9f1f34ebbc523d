"""The same as `windfuse train-roles`. Settings are in conf/train_roles.yaml."""

import sys

from windfuse_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train-roles", *sys.argv[1:]]))
