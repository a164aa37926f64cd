"""`python -m lightning_tracker`, for launchers such as torchrun."""

import sys

from lightning_tracker.cli import main

sys.exit(main())
