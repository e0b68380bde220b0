"""The running daemon: its tasks, its members and their stored state."""
