_target_: divker_torch.data.sets.table
path: ???
columns: null     # names, or positions from 0; by default every numeric column
label: null       # a column of classes, for a conditional model
scaling: table    # or standard, or none
# The rest are found from the file, unless it is ambiguous.
header: null
delimiter: null
decimal: null
encoding: null
sheet: null
missing: null     # further words that mean an empty cell
