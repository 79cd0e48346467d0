"""Path-vector routing, the topology that its table reveals, and forwarding along the routes that frames carry."""
