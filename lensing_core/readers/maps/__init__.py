"""Maps, masks and depths, from whatever format, in our units and on a patch."""
