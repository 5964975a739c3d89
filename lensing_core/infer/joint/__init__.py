"""Many parameters at once, by MUSE (Millea & Seljak 2021)."""
