"""The third step: the labels become contracts with maturities, and are laid out as a panel."""
