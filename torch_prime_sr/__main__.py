"""`python -m torch_prime_sr`, the same as `prime-sr`."""

import sys

from torch_prime_sr._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
