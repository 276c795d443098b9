"""Files and DataFrames in, a panel's parts out. ``pipeline`` runs the three steps.

1. A file becomes a `Table`: ``paths``, ``files`` with its formats, ``sheets`` and ``table``.
2. The table's columns get roles (``roles``), and are parsed into `Records` (``records``).
3. The labels get their meaning (``identity``) and their maturities (``maturities``,
   ``expiries``), and ``assembly`` lays them out.
"""
