"""Lets `python analysis/NAME.py` work straight after `make sweep`, without activating .venv."""

import importlib.util
import os
import sys
from pathlib import Path


def enter() -> None:
    if all(importlib.util.find_spec(name) for name in ("fastbms", "click", "h5py", "matplotlib")):
        return
    environment = Path(__file__).resolve().parent.parent / ".venv"
    python = environment / "bin" / "python"
    if not python.exists() or Path(sys.prefix).resolve() == environment.resolve():
        sys.exit("fastbms is not installed. Run `make install` in the checkout first.")
    os.execv(python, [str(python), *sys.argv])
