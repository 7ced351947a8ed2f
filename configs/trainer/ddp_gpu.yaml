defaults: [gpu, _self_]
strategy: ddp
devices: auto
