"""Speed and memory beside their baselines. Run `python -m tools.benchmarks.speed`."""
