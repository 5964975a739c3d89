"""From a config and the user's files to a model and data."""
