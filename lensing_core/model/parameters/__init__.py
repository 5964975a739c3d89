"""Parameters: how one number moves the sky or a channel."""
