"""Questions about PyTensor graphs, whatever model they come from."""
