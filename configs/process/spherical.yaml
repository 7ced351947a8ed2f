_target_: divker_torch.processes.Spherical
degrees: false  # the rows are latitude and longitude, not vectors of length 1
T: 4.0
steps: 128
power: 2.5
