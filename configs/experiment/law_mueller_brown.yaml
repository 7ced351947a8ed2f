# @package _global_
# Bridges from the deepest well of the Müller-Brown surface to the next deepest.
defaults: [law]

law:
  sde:
    _target_: divker_torch.examples.mueller_brown
    noise: 1.1
    scale: 0.02
  start: [-0.558, 1.442]
  T: 0.8
  dt: null  # the steps are chosen
  ends: [[0.623, 0.028]]
training:  # few paths get to the other well, so it takes more of them
  paths: 4096
  reuse: 400
