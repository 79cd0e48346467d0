"""Settings, from flags, variables and files, and the keys, credentials and publish rules in them."""
