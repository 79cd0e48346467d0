"""What `overlayd evaluate` measures, in the delay model. docs/planning.md describes the studies.

`sweeps`, `claims`, `omni_protocol` and `forecast` each describe a `study.Study`; `report` and `plots` show its results.
"""
