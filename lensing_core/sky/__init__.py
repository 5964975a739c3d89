"""The flat sky: grid, transforms, covariances and band powers."""
