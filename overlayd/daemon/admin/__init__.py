"""What operators and libraries can ask of a running node, whichever port they ask on."""
