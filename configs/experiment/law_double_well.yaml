# @package _global_
# Bridges over the barrier of a double well, with noise on the velocity alone.
defaults: [law]

law:
  sde:
    _target_: divker_torch.examples.underdamped
  start: [-1.0, 0.0]
  T: 4.0
  ends: [[1.0, 0.0], [-1.0, 0.0]]
