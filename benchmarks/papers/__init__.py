"""The experiments of the five papers, beside their own figures."""
