"""Speed and accuracy beside the peers. Run with `make bench` and `make accuracy`."""
