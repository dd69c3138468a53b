"""All that imports torch: modules, losses, optimisers and data sets."""
