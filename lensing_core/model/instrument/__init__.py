"""The instrument: its response to the sky, and its noise."""
