"""The `delens` commands."""
