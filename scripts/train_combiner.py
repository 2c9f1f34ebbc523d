"""The same as `windfuse train-combiner`. Settings are in conf/train_combiner.yaml."""

import sys

from windfuse_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train-combiner", *sys.argv[1:]]))
