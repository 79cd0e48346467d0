"""Who is in the mesh, what each node can do, and which subjects it wants."""
