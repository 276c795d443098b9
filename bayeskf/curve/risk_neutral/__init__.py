"""A curve model under the pricing measure."""
