# @package _global_
# A sweep of α under Euler steps and split steps of one length, against the score of the SDE itself.
defaults: [paper_divker]

study:
  times: [1.0]
  dt: 0.02
  paths: 1000000
  truth: sde

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.scheme: expanded,split
      alpha.value: 5,10,20,40
