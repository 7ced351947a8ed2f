_target_: divker_torch.processes.Brownian
# For the columns in turn: rotation, sphere3, radians, degrees, a pair [low, high] of walls, or null for a free one.
domain: ???
T: 4.0
steps: 128
power: 2.5
