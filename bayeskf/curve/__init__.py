"""The models: small frozen values that state their parameters and their system once."""
