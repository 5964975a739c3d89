"""`delens example`: a small mock survey, written as a collaboration would publish it."""
