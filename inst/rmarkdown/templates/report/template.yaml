name: Spillover report
description: >
  From an experiment's data to a referee's appendix: the table of results, the spillover by distance,
  the design, robustness checks and a methods paragraph.
create_dir: false
