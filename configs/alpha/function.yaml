# Name your own (t, x) -> α with alpha.function.path=my_module.my_function
_target_: divker_torch.alpha.Function
function:
  _target_: hydra.utils.get_method
  path: ???
