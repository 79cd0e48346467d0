"""The NATS protocol: the client port, its connections and their parser."""
