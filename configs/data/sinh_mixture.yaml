# Under process=sinh its score is known at every time.
defaults: [mixture, _self_]
radius: 1.2
std: 0.3
sinh: true
scaling: none
