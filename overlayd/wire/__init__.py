"""Bytes to messages and back: link encryption, packets, control messages and route encodings."""
