"""Run every benchmark, or those named: ``python -m benchmarks [topic ...]``."""

import importlib
import os
import platform
import sys

from benchmarks._common import main

TOPICS = [
    "follow_up",
    "fits",
    "simulate",
    "predict",
    "intervals",
    "scoring",
    "aalen_johansen",
    "registers",
    "panel",
    "populations",
    "whole",
]

if __name__ == "__main__":
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for topic in sys.argv[1:] or TOPICS:
        print(f"\n### {topic}\n")
        main(importlib.import_module(f"benchmarks.{topic}").run)
