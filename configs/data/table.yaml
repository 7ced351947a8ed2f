_target_: divker_torch.data.sets.table
path: ???
columns: null     # names, or positions from 0; by default all but identifiers and free text
label: null       # a column of classes, for a conditional model
categories: auto  # or names: the text columns to model
given: null       # names: a model of the other columns, given these
scores: null      # names: the gradient of the log-density, as a column for each modelled one and in their order
dates: true       # false leaves them out; "day first" or "month first" settles 01/02/2024
gaps: keep        # or fill: samples then have none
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
