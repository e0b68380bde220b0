"""Drift: a lasting, certain and large enough departure from what is normal at this load and mix.

`evidence` holds the latest windows against the normal. `attribution` finds which of the `causes` explains them,
`patience` says whether that has lasted, and `watch` raises and clears the alerts.
"""
