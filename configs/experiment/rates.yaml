# @package _global_
# Fits an SDE to 25 years of monthly interest rates. It needs the extra `rates`.
defaults:
  - fit
  - override /data: rates

fit:
  sde:
    _target_: divker_torch.examples.ckls
  time: year
  columns: [rate]
  guess: {a: 1.0, b: -0.1, c: 0.3, d: 1.0}
  positive: [c]
