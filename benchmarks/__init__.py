"""The product beside its baselines. Run `make bench`, or `python -m benchmarks NAME...`."""
