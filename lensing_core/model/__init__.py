"""The statistical model: theory, instrument, mask, simulations and posterior."""
