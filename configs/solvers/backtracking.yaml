# Truncated Wirtinger flow with the line search, which also selects that variant's thresholds.
solver: TruncatedWirtingerFlow
step: backtracking
