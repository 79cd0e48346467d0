"""Runs a node on asyncio: settings, the UDP socket, the client port and HTTP."""
