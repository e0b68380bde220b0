"""What the server that forks the command has loaded: its code, and the compiled kernels."""

import gc

import queuesight.cli.app
import queuesight.discovery.draft
import queuesight.interface
import queuesight.runtime.daemon
import queuesight.web.server
from queuesight.runtime.warm_up import warm_up
from tests.support.models import TWO_TIERS

warm_up(queuesight.load({"version": 1, "services": {"shop": {"model": TWO_TIERS}}}))
gc.freeze()  # or a fork's first collection would copy every page
