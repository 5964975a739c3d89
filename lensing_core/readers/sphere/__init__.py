"""From a config and its files to the channels of the large scales, each on its own pixels."""
