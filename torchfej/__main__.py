"""Lets `python -m torchfej` and `torchrun -m torchfej` run the command line."""

from torchfej.app.cli import main

if __name__ == "__main__":
    main()
