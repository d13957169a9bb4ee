"""The Prefect flows, and the `cpd` command."""

from flows.runtime import set_defaults

set_defaults()
