# Start it with srun, and give every node the same hydra.run.dir.
defaults: [ddp_gpu, _self_]
num_nodes: 2
