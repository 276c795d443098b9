"""The second step: the columns get roles, and are parsed into records."""
