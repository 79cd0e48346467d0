"""The delay model and the tree algorithms: arrays in, an ordered tree out."""
