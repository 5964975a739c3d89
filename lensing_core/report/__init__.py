"""The HTML page, and helpers for figures. It knows no analysis by name."""
