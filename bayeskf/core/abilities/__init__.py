"""What a model may be able to do beside giving its likelihood: one protocol for each ability."""
