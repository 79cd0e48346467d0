"""Status, forecasts and traces. No other part of the node depends on these."""
