"""`flows.pipeline`, the older name of `cpd_flows.pipeline`.

This folder is installed as `flows` with no `__init__.py`, so Python merges it with a user's own
folder of that name, or passes it over for their package.
"""

import sys
from importlib import import_module

sys.modules[__name__] = import_module("cpd_flows.pipeline")
