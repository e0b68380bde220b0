"""Queuesight keeps a layered queueing model of a web tier current.

The public Python surface is `__version__`. Programs use the command line, the gauges and the JSON API.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
