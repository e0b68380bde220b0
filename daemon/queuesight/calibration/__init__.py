"""Batch estimators, one a file, behind the interface in `problem`."""
