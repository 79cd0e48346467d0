"""The hub for nats-servers that attach as leaf nodes. docs/leafnodes.md says what it promises, and why that holds."""
