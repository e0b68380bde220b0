"""Windows and requests from CSV and JSON Lines files."""
