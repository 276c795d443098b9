"""The first step: a file becomes a table of raw columns, which can be read as dates or numbers."""
