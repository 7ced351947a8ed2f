# An M×K gain on the innovation, for example alpha.value=[[1],[4]]
_target_: divker_torch.alpha.Gain
value: ???
