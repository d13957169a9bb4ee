"""Speed and accuracy beside the peers. Run with `make bench` and `make accuracy`."""

from flows.runtime import set_defaults

set_defaults()  # before numpy loads, so that "one core" holds for BLAS too
