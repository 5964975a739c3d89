"""The sky and its channels on a flat grid, as the solvers, simulations and scores need them."""
