"""The second stage: r and the foregrounds from the large scales, where the model is linear."""
