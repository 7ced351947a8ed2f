defaults: [mlp, _self_]
width: 256
