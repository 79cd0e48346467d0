"""The algorithms of four related papers, and exact optima, on the delay model of `overlayd.trees`.

- Brosh, Levin and Shavitt (2007): `lrf`, `mddbst`, `approx_mdm` and `postal`.
- Malouch, Liu, Rubenstein and Sahu (2002): `min_depth`, `find_tree` and `min_cost`.
- Banerjee, Kommareddy, Kar, Bhattacharjee and Khuller (2006): the package `omni`.
- Sekharan, Banik and Radhakrishnan (2011): `send_order`.

Malouch and OMNI know link delays and fan-out bounds only. Here they count send times too, so a problem whose sends
take no time is the paper's own. No paper knows fragments: each plans as if an event were forwarded whole.
"""
