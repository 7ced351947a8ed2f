_target_: divker_torch.samplers.PredictorCorrector
steps: 256
corrections: 1
size: 0.5
