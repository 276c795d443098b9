"""Files and DataFrames in, a panel's parts out.

``files`` gives cells, ``table`` finds the header among them, ``long`` or ``wide`` parses the rows
into records, and ``assembly`` settles their maturities and lays them out.
"""
