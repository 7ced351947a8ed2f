# Name your own module with network._target_=my_module.MyNetwork
_target_: ???
