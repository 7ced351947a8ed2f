_target_: divker_torch.processes.Mixture
components: 8
T: 4.0
steps: 128
power: 2.5
