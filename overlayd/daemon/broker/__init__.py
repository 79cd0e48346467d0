"""Subscriptions of local clients, and events between them and the mesh. It knows no client protocol."""
