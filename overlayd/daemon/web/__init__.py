"""The HTTP port: health probes, metrics and the dashboard."""
