"""Options on futures and on calendar spreads, for every draw of a fit."""
