"""The maximizers: one posterior in, its maximum out."""
