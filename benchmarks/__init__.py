"""Timings of wemix beside its peers: `python -m benchmarks`."""
