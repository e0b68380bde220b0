"""What the server that forks the command has loaded: its code, and the compiled kernels."""

import gc

import queuesight.cli.app
import queuesight.discovery.draft
import queuesight.interface
import queuesight.runtime.daemon
import queuesight.web.server  # noqa: F401
from tests.support import kernels

kernels.load_the_daemons()
gc.freeze()  # or a fork's first collection would copy every page
