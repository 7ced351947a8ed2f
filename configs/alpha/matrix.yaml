# For example alpha.value=[[4,1],[1,4]]
_target_: divker_torch.alpha.Matrix
value: ???
