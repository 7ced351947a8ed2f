defaults:
  - data: moons
  - process: multiplicative
  - alpha: auto
  - target: divergence_kernel
  - network: mlp
  - sampler: midpoint
  - trainer: auto
  - logger: csv
  - _self_

seed: 0
ckpt_path: null         # a checkpoint to resume from
init: null              # a saved model to go on from, on these data; it brings its process and its network
optimizer: null         # in place of ours and its rate schedule, as in optimizer='{_target_:torch.optim.SGD,lr:0.1}'
checkpoint_every: 500   # steps
holdout: 0.1            # the share of rows kept from training, or their number
early_stopping: true    # stop each noise level before a small or finely detailed table is memorised
detail: true            # look for fine detail in a table or a law, and adapt the training to it
samples: 5000           # drawn at the end
guidance: 1.0           # for those samples, if the model is conditional
metrics: [sliced_wasserstein, two_sample, tails, likelihood, nearest, marginals, score_error]
objective: negative_log_likelihood  # the figure that a sweep minimises; this one is of held-out rows
study: null             # an experiment on the estimator alone, run in place of training
law: null               # an SDE whose law is learned in place of the data's; see +experiment=law
fit: null               # an SDE whose parameters are fitted to the data, in place of training; see +experiment=fit

training:               # null leaves a key to the library. Its defaults are for tables | with fine detail | for images
  batch_size: null      # 512 | 768 | 64
  paths: null           # that reach the last time in each round: 4096, or fewer if wide | the same | 128
  reuse: null           # minibatches drawn from all the times of those paths: 100 | 100 | 50
  lr: null              # 0.003 | 0.004 | 0.002
  warmup: null          # 50 steps
  decay_after: null     # 1000 | 200 | 1000 steps; the rate then falls as 1/√step, or with fine detail evenly to 0
  weight_decay: null    # 0
  average_over: null    # the share of the steps so far that the weight average spans: 0.1 | 0.3 | 0.1
  label_dropout: null   # the share of examples that train the unconditional score: 0.1
  log_every: null       # 25 steps

hydra:
  run:
    dir: outputs/${oc.env:DIVKER_RUN,${now:%Y-%m-%d}/${now:%H-%M-%S}}  # set under Slurm, to outlast a requeue
  sweep:
    dir: outputs/${oc.env:DIVKER_RUN,${now:%Y-%m-%d}/${now:%H-%M-%S}}-sweep
  job:
    name: train
  help:
    header: |
      Train a diffusion model, learn the law of an SDE, or fit an SDE's parameters to data.
      Start from an experiment, and change any setting with key=value. Installed, the command is divker-train.

        python train.py +experiment=moons                            a demo, in about a minute
        python train.py +experiment=table data.path=my.csv           a model of your table
        python train.py +experiment=images data.path=my_folder       a model of your images
        python train.py +experiment=law_double_well                  the densities and bridges of an SDE
        python train.py +experiment=rates                            an SDE fitted to interest rates
        python train.py -m +experiment=moons process=student_t,vp    a sweep, with one run for each value

      Each run writes its results to a new folder under outputs/. To go on from a checkpoint, add ckpt_path=FILE.
      Add --help after an experiment to see that experiment's settings.
    template: |
      ${hydra.help.header}
      == Choices ==
      Choose a part with name=choice, as in process=vp. An experiment, a launcher or a search needs a + in front.

      $APP_CONFIG_GROUPS
      == Settings ==
      These are the current values. Change one with its full name, as in trainer.max_steps=500.

      $CONFIG
      The manual's page on configuration explains the settings. Use --hydra-help for Hydra's own options.
  job_logging:
    root:
      handlers: [console]
    handlers:
      file:
        delay: true
  callbacks:
    summary:
      _target_: divker_torch.commands.sweep.Summary
