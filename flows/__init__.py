"""The Prefect flows, and the `cpd` command.

This folder is installed as `cpd_flows`, since most Prefect users have a `flows` of their own. So
its modules import one another by relative names.
"""

from .runtime import set_defaults

set_defaults()
