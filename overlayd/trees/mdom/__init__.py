"""MSDOM and MMDOM, the algorithms of Mokhtarian and Jacobsen."""
