"""Run a config: python scripts/restore.py --config configs/image.yaml [--help for the flags]."""

import sys

from torchfej.app.cli import main

if __name__ == "__main__":
    main(["restore", *sys.argv[1:]])
