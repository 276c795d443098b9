"""Numba recursions: arrays in, arrays out.

Every likelihood kernel is ``kernel(tables, data, gradient) -> (terms, grads, record)``:

- ``tables``, float arrays that depend on the parameters, and ``data``, arrays that do not;
- ``terms``, the log density of each date given the earlier ones, -inf where it is undefined;
- ``grads``, the gradient of ``terms.sum()`` for each table, or zeros unless ``gradient``;
- ``record``, two matrices of by-products that each kernel describes.
"""
