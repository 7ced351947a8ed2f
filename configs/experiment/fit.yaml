# @package _global_
# The parameters of your SDE, from a table with a column of times:
# data.path=my.csv fit.time=t fit.columns=[x] fit.sde._target_=my_module.make_sde fit.guess={rate:1,noise:0.5}
defaults:
  - override /data: table

fit:
  sde:
    _target_: ???
  time: ???          # the column of times
  columns: ???       # the column of each coordinate, with null for one that is never seen
  guess: null        # names and first values; null fits the parameters of the SDE's modules
  positive: []
  fixed: []          # the parameters that keep their guess
  bounds: null       # as in {rho: [-1, 1]}
  inputs: []         # columns that follow the parameters in the context
  error_bars: []     # for each column that is seen, the column of its standard errors
  start: null        # a point, which may hold parameters' names, or a torch.distributions object
  measurement: null  # the noise of the observations, as for fit_sde; a function needs _partial_: true
  series: null       # a column that says which series a row belongs to
  snapshots: false   # whether the rows of one time are different individuals
  time_unit: null    # if the times are dates: seconds, minutes, hours, days, weeks or years
