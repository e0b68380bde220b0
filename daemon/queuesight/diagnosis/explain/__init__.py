"""Why is it slow? The change in latency, split among its causes, and what would mend it."""
