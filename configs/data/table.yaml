_target_: divker_torch.data.sets.table
path: ???
columns: null     # names, or positions from 0; by default every numeric column
label: null       # a column of classes, for a conditional model
categories: null  # auto, or names: text columns to model; otherwise they are left out
given: null       # names: a model of the other columns, given these
scores: null      # names: the gradient of the log-density, as a column for each modelled one and in their order
dates: false      # model dates, times and durations; otherwise they are left out
gaps: fill        # or keep: model which cells are empty
incomplete: use   # or drop: rows with empty cells
scaling: table    # or standard, or none
# The rest are found from the file, unless it is ambiguous.
skip: 0           # lines to pass over at the start
header: null
delimiter: null
decimal: null
encoding: null
sheet: null
missing: null     # further words that mean an empty cell
