"""PyTensor graphs: the base of the likelihood ops, and how the graph around one is evaluated."""
